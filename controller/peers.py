"""Peer messages: the envelope that goes out, and the checks on all that comes in."""

from collections import Counter
from functools import cache
from typing import Any

import msgspec
from msgspec import Raw, Struct

from controller.laws import Heard
from controller.saved_state import saved_as
from protocols.mqtt.messages import FORMAT, Delivery, Peer

MAX_PAYLOAD_BYTES = 64 * 1024
MAX_SENDERS = 20_000

_encode = msgspec.json.Encoder().encode
_decode_peer = msgspec.json.Decoder(Peer).decode


@cache
def _decoder(body_type: Any) -> msgspec.json.Decoder[Any]:
    """JSON has no NaN, and msgspec refuses a number that overflows: a decoded body is finite."""
    return msgspec.json.Decoder(body_type)


@saved_as("outbox", seq="_seq")
class Outbox:
    def __init__(self, law: str, boot: str) -> None:
        self._law = law
        self._boot = boot
        self._seq = 0

    def seal(self, body: Any, term: int = 0) -> bytes:
        """A node of release 0.1.0 ignores `term`, and follows the newest `boot` instead."""
        self._seq += 1
        boot = f"{self._boot}.{term}" if term else self._boot
        return _encode(Peer(FORMAT, self._law, boot, self._seq, Raw(_encode(body)), term))


@saved_as("stream")
class _Stream(Struct, gc=False):
    boot: str
    seq: int
    earlier_boot: str | None = None
    term: int = 0


@saved_as("inbox", heard="heard", dropped="dropped", streams="_streams")
class Inbox:
    """The newest good message of each sender, until it has been silent for `silence_s`.

    A silent sender is forgotten whole. So a wild sequence number, or a second daemon under the
    same name, can shut the true sender out for that long and no longer.
    """

    def __init__(self, law: str, silence_s: float) -> None:
        self.heard: dict[str, Heard] = {}
        self.dropped: Counter[str] = Counter()
        self._law = law
        self._silence_s = silence_s
        self._streams: dict[str, _Stream] = {}

    def receive(self, sender: str, delivery: Delivery, body_type: Any, now_s: float) -> None:
        if flaw := self._accept(sender, delivery, body_type, now_s):
            self.dropped[flaw] += 1

    def expire(self, now_s: float) -> None:
        oldest_s = now_s - self._silence_s
        for sender in [name for name, heard in self.heard.items() if heard.received_s <= oldest_s]:
            del self.heard[sender], self._streams[sender]

    def _accept(self, sender: str, delivery: Delivery, body_type: Any, now_s: float) -> str | None:
        if delivery.retained:
            return "retained"
        if len(delivery.payload) > MAX_PAYLOAD_BYTES:
            return "oversized"
        try:
            peer = _decode_peer(delivery.payload)
            if peer.format != FORMAT or peer.law != self._law:
                return "foreign"
            body = _decoder(body_type).decode(peer.body)
        except (ValueError, RecursionError):  # msgspec's errors and bad UTF-8 are ValueErrors
            return "malformed"
        if flaw := self._advance(sender, peer, now_s):
            return flaw
        self.heard[sender] = Heard(body, now_s)
        return None

    def _advance(self, sender: str, peer: Peer, now_s: float) -> str | None:
        stream = self._streams.get(sender)
        if stream is None:
            if len(self._streams) >= MAX_SENDERS:
                return "overflow"
            self._streams[sender] = _Stream(peer.boot, peer.seq, term=peer.term)
        elif peer.term != stream.term:
            is_silent = self.heard[sender].received_s <= now_s - self._silence_s
            if peer.term < stream.term and not is_silent:
                return "superseded"
            self._streams[sender] = _Stream(peer.boot, peer.seq, term=peer.term)
        elif peer.boot == stream.boot:
            if peer.seq <= stream.seq:
                return "duplicate" if peer.seq == stream.seq else "reordered"
            stream.seq = peer.seq
        elif peer.boot == stream.earlier_boot:
            return "reordered"
        else:
            self._streams[sender] = _Stream(peer.boot, peer.seq, stream.boot, peer.term)
        return None
