"""A Modbus TCP relay that notes each request, so that a baseline can make the same ones."""

import socket
import socketserver
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

_HEADER_BYTES = 6
_READ, _WRITE_MANY = 3, 16


class Request(NamedTuple):
    time_s: float
    function: int
    address: int
    words: tuple[int, ...]  # for a read, how many

    @property
    def is_write(self) -> bool:
        return self.function != _READ


def _frames(connection: socket.socket) -> Iterator[bytes]:
    with connection.makefile("rb") as stream:
        while header := stream.read(_HEADER_BYTES):
            yield header + stream.read(int.from_bytes(header[4:]))


def _request(frame: bytes) -> Request:
    function, address, word = struct.unpack_from(">BHH", frame, 7)
    words = struct.unpack_from(f">{word}H", frame, 13) if function == _WRITE_MANY else (word,)
    return Request(time.monotonic(), function, address, words)


@contextmanager
def relay(device_port: int) -> Iterator[tuple[int, list[Request]]]:
    """Its own port, and the requests so far."""
    requests: list[Request] = []

    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            with socket.create_connection(("127.0.0.1", device_port)) as device, suppress(OSError):
                replies = _frames(device)
                for frame in _frames(self.request):
                    requests.append(_request(frame))
                    device.sendall(frame)
                    self.request.sendall(next(replies))

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server.server_address[1], requests
        finally:
            server.shutdown()
