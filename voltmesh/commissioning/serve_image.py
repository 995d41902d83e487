"""`voltmesh plant FILE` for a register image that `voltmesh probe --save` wrote."""

import asyncio
from pathlib import Path

from protocols.address import join_host_port
from protocols.errors import InputError
from protocols.files.document import Document
from protocols.modbus.image import read_image
from simulator.devices.image import ServedImage
from simulator.devices.server import DeviceServer
from voltmesh.interrupt import run_until_signalled


async def serve_image(path: Path, host: str, port: int, duration_s: float) -> None:
    if not 0 <= port <= 0xFFFF:
        raise InputError(f"--port: {port} is no port; give one up to 65535")
    image = read_image(Document.read(path))
    served = ServedImage(image)
    server = DeviceServer([served], host, port)

    async def serve() -> None:
        await server.start()
        try:
            print(f"{image.profile}: tcp://{join_host_port(host, server.port)}, unit {served.unit}")
            print("The image is being served. Ctrl-C stops it.", flush=True)
            await asyncio.sleep(duration_s)
        finally:
            await server.stop()

    await run_until_signalled(serve())
