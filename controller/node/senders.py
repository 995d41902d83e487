"""Whom a node's law listens to."""

from controller.config import NodeConfig
from protocols.mqtt import topics


def senders_by_topic(config: NodeConfig) -> dict[str, tuple[str, object]]:
    """Each topic that the law hears, with its sender and the type of its messages."""
    law, site = config.law_choice.law, config.site
    senders: dict[str, tuple[str, object]] = {
        topics.topic(site, name, topics.PEER): (name, law.Message)
        for name in law.neighbours(config.law_choice.settings)
    }
    if law.Coordinator is not None:
        for leaf in (topics.PEER, f"{topics.PEER}/{config.node}"):
            topic = topics.topic(site, topics.COORDINATOR, leaf)
            senders[topic] = (topics.COORDINATOR, law.Coordinator.Message)
    return senders
