"""Who has an account on a site's brokers, and what each may read and write."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from controller.config import NodeConfig
from controller.daemon import home_assistant
from protocols.mqtt import feeder, topics

OPERATOR, MONITOR, HOME_ASSISTANT = ROLES = ("operator", "monitor", "home-assistant")

_OWN_LEAVES = (topics.STATUS, topics.INFO, topics.TELEMETRY, topics.EVENT, topics.PEER)


class Rights(NamedTuple):
    """Topic filters."""

    writes: list[str]
    reads: list[str]


def username(account: str, site: str) -> str:
    return f"{account}@{site}"


def rights_of(
    site: str, nodes: Mapping[str, NodeConfig], has_coordinator: bool, has_standby: bool = False
) -> dict[str, Rights]:
    def under(node: str, *leaves: str) -> list[str]:
        return [topics.topic(site, node, leaf) for leaf in leaves]

    everything, boss = f"{topics.ROOT}/{site}/#", topics.COORDINATOR
    rights = {
        OPERATOR: Rights(under("+", topics.COMMAND), [everything]),
        MONITOR: Rights([], [everything]),
    }
    for node, config in nodes.items():
        peers = config.law_choice.law.neighbours(config.law_choice.settings)
        writes = under(node, *_OWN_LEAVES, topics.COMMAND_RESULT)
        # It reads its own status and info to notice a second daemon under its name.
        reads = under(node, topics.STATUS, topics.INFO, topics.COMMAND)
        reads += [topics.topic(site, peer, topics.PEER) for peer in peers]
        if has_coordinator:
            reads += under(boss, topics.PEER, f"{topics.PEER}/{node}")
        if config.home_assistant:
            discovery, birth = home_assistant.acl_topics(site, node)
            writes, reads = [*writes, *discovery], [*reads, *birth]
            rights[HOME_ASSISTANT] = Rights(list(birth), [everything, f"{home_assistant.PREFIX}/#"])
        rights[node] = Rights(writes, reads)
    if has_coordinator:
        # Either machine may be in control or aside, so the two accounts have the same rights.
        writes = under(boss, *_OWN_LEAVES, f"{topics.PEER}/+", feeder.FEEDER, feeder.ESTIMATE)
        writes += under(boss, topics.COMMAND_RESULT, topics.HEARTBEAT, f"{topics.ASIDE}+")
        reads = under(boss, topics.STATUS, topics.INFO, topics.COMMAND, topics.HEARTBEAT)
        reads += under(boss, topics.ASIDE + topics.STATUS, topics.ASIDE + topics.INFO)
        reads += under("+", topics.PEER, topics.INFO, topics.TELEMETRY)
        for account in (boss, topics.STANDBY) if has_standby else (boss,):
            rights[account] = Rights(writes, reads)
    return rights


def rights_of_bridge(members: Iterable[Rights]) -> Rights:
    """A bridge stands for the nodes behind it: it writes what they write, and reads what they
    need from elsewhere. No topic goes both ways, so no old retained message can come back."""
    writes: dict[str, None] = {}
    reads: dict[str, None] = {}
    for member in members:
        writes |= dict.fromkeys(member.writes)
        reads |= dict.fromkeys(member.reads)
    return Rights(list(writes), [topic for topic in reads if topic not in writes])
