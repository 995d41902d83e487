"""The sections of the coordinator's file that concern an operator's limits."""

import ipaddress
from collections.abc import Callable
from typing import Annotated

from msgspec import Meta

from protocols.address import parse_host_port
from protocols.errors import FieldError
from protocols.files.typed import Section
from protocols.mqtt.limits import Quantity

_Cap = Annotated[float, Meta(ge=0, le=1e9)]

_KEYS: dict[Quantity, str] = {
    "generation_w": "generation_kw",
    "export_w": "export_kw",
    "source_q_var": "q_kvar",
}


class DefaultLimits(Section, frozen=True):
    """Each holds while no source limits that quantity."""

    generation_kw: _Cap | None = None
    export_kw: _Cap | None = None
    q_kvar: Annotated[float, Meta(ge=-1e9, le=1e9)] | None = None  # at the source

    def values(self) -> dict[Quantity, float]:
        given = {quantity: getattr(self, key) for quantity, key in _KEYS.items()}
        return {quantity: 1e3 * kilo for quantity, kilo in given.items() if kilo is not None}


class SunSpecConfig(Section, frozen=True):
    """The fleet as one SunSpec inverter, over Modbus TCP."""

    listen: str
    writable: bool = False
    clients: Annotated[tuple[str, ...], Meta(min_length=1)] | None = None  # default: any address

    def __post_init__(self) -> None:
        parse_host_port(self.listen, "listen")
        for index, client in enumerate(self.clients or ()):
            try:
                ipaddress.ip_network(client, strict=False)
            except ValueError:
                cure = "write an IP address or a network, such as 192.0.2.7 or 192.0.2.0/24"
                raise FieldError(f"{client!r} is not one; {cure}", "clients", index) from None

    def admits(self, host: str) -> bool:
        address = ipaddress.ip_address(host.partition("%")[0])
        address = getattr(address, "ipv4_mapped", None) or address
        return self.clients is None or any(
            address in ipaddress.ip_network(client, strict=False) for client in self.clients
        )


def check_limits(
    defaults: DefaultLimits | None,
    sunspec: SunSpecConfig | None,
    refusal_of: Callable[[Quantity], str | None],
) -> None:
    """A limit that the law would ignore is an error."""
    for quantity in defaults.values() if defaults else ():
        if reason := refusal_of(quantity):
            raise FieldError(reason, "default_limits", _KEYS[quantity])
    if sunspec and sunspec.writable and (reason := refusal_of("generation_w")):
        raise FieldError(reason, "sunspec", "writable")
