"""Equal reactive utilisation by neighbour messages. See docs/laws/consensus.md."""

from controller.laws.consensus.node import Consensus

LAW = Consensus
