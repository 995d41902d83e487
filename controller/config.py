"""The node file and the coordinator's file."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, TypeVar

from msgspec import Meta, structs

from controller.file_kinds import read_kind
from controller.laws.registry import LawChoice, coordinator_settings, node_settings, read_law
from controller.laws.volt_var import VoltVarSettings
from controller.limits import Limits
from controller.operator_settings import DefaultLimits, SunSpecConfig, check_limits
from protocols.address import parse_host_port
from protocols.errors import FieldError
from protocols.files.document import Document, Positive
from protocols.files.typed import Section
from protocols.modbus.config import DeviceConfig
from protocols.modbus.profile import is_path, load_profile
from protocols.mqtt.config import MqttConfig
from protocols.mqtt.limits import Quantity
from protocols.mqtt.topics import check_name, check_node_name

FORMAT = 1
SILENT_CYCLES = 8
_STANDBY_CYCLES = 5

Period = Annotated[float, Meta(ge=0.005, le=3600)]
_PerUnit = Annotated[float, Meta(ge=0.5, le=1.5)]
Band = tuple[_PerUnit, _PerUnit]
D = TypeVar("D", bound=DeviceConfig)


def check_band(band_pu: Band) -> None:
    if band_pu[0] >= band_pu[1]:
        raise FieldError("give the lower limit first, as in [0.95, 1.05]", "voltage_band_pu")


class MeterConfig(DeviceConfig, frozen=True):
    includes_inverter: bool = False  # it sits at the grid connection, and reads load less output
    use_voltage: bool = False  # the node takes its voltage from here


class HttpConfig(Section, frozen=True):
    listen: str = "127.0.0.1:9480"

    def __post_init__(self) -> None:
        parse_host_port(self.listen, "listen")


class RecordConfig(Section, frozen=True):
    dir: Annotated[str, Meta(min_length=1)]
    max_mb: Annotated[float, Meta(ge=0.1, le=1e6)] = 100.0  # all of this node's files together


class DaemonConfig(Section, frozen=True, kw_only=True, dict=True):
    """What a node and a coordinator have in common."""

    format: Annotated[int, Meta(ge=1)] = FORMAT
    site: str
    period_s: Period = 1.0
    voltage_band_pu: Band = (0.95, 1.05)
    mqtt: MqttConfig | None = None
    peer_timeout_s: Positive | None = None  # default: eight periods
    http: HttpConfig | None = None
    law: Any

    def __post_init__(self) -> None:
        check_name(self.site, "site")
        check_band(self.voltage_band_pu)
        if self.peer_timeout_s is not None and self.peer_timeout_s < 2 * self.period_s:
            raise FieldError("must be at least two periods", "peer_timeout_s")

    @property
    def silence_s(self) -> float:
        return self.peer_timeout_s or SILENT_CYCLES * self.period_s


StationConfig = DaemonConfig  # its name in release 0.1.0


class NodeConfig(DaemonConfig, frozen=True, kw_only=True, dict=True):
    node: str
    device: DeviceConfig
    meter: MeterConfig | None = None
    fallback: VoltVarSettings | None = None  # default: the law's own choice
    limits: Limits = Limits()
    commands: bool = False
    read_only: bool = False
    home_assistant: bool = False
    record: RecordConfig | None = None
    power_scale: Positive = 1.0  # the law sees this many watts for each of the device's
    # Where it remembers its device across restarts. Default: systemd's, or ~/.local/state/voltmesh.
    state_dir: Annotated[str, Meta(min_length=1)] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_node_name(self.node, "node")
        if self.device.nominal_voltage_v is None:
            cure = "add the line-to-neutral voltage, such as 230"
            raise FieldError(f"'nominal_voltage_v' is missing; {cure}", "device")
        if 0 < self.device.revert_s < 2 * self.period_s:
            cure = f"make device.revert_s at least {2 * self.period_s:g}"
            message = f"the device would revert between two cycles; {cure}"
            raise FieldError(message, "device", "revert_s")

    @property
    def nominal_voltage_v(self) -> float:
        """Of the terminal whose voltage the node uses."""
        meter = self.meter
        of_meter = meter.nominal_voltage_v if meter and meter.use_voltage else None
        return of_meter or self.device.nominal_voltage_v or 0.0

    @cached_property
    def law_choice(self) -> LawChoice:
        return read_law(Document({"law": self.law}, Path(self.node)), node_settings)


class CoordinatorConfig(DaemonConfig, frozen=True, kw_only=True, dict=True):
    state_dir: str = "."  # where the law keeps what must outlive a restart
    commands: bool = False  # it takes an operator's limits over MQTT
    default_limits: DefaultLimits = DefaultLimits()
    sunspec: SunSpecConfig | None = None

    @cached_property
    def law_choice(self) -> LawChoice:
        return read_law(Document({"law": self.law}, Path("coordinator")), coordinator_settings)

    def limit_refusal(self, quantity: Quantity) -> str | None:
        half = self.law_choice.law.Coordinator
        return half.limit_refusal(self.law_choice.settings, quantity) if half else None

    def standby_refusal(self) -> str | None:
        if self.silence_s < (least_s := _STANDBY_CYCLES * self.period_s) - 1e-9:
            cure = f"make peer_timeout_s at least {least_s:g}"
            return f"the nodes would time out before a standby takes over; {cure}"
        half = self.law_choice.law.Coordinator
        return half.standby_refusal(self.law_choice.settings) if half else None


def load_node(path: Path) -> NodeConfig:
    return read_node(read_kind(path, "node"))


def read_node(document: Document) -> NodeConfig:
    """The checked file, with its paths resolved and its `law` as plain values."""
    document.require_format(FORMAT)
    config = document.convert(NodeConfig)
    choice = read_law(document, node_settings)
    neighbours = choice.law.neighbours(choice.settings)
    if config.node in neighbours:
        raise document.error(("law", "neighbours"), "a node is not its own neighbour; remove it")
    needs_broker = {
        "law": neighbours or choice.law.Coordinator,
        "commands": config.commands,
        "home_assistant": config.home_assistant,
    }
    for key, needs in needs_broker.items():
        if needs and config.mqtt is None:
            raise document.error((key,), "this needs a broker; add mqtt: {url: mqtt://HOST:1883}")
    record = config.record
    return structs.replace(
        config,
        law=choice.as_mapping(),
        device=resolve_device(config.device, document, "device"),
        meter=config.meter and resolve_device(config.meter, document, "meter"),
        state_dir=config.state_dir and str(document.resolve(config.state_dir)),
        record=record and structs.replace(record, dir=str(document.resolve(record.dir))),
        mqtt=_resolve_mqtt(config.mqtt, document),
    )


def load_coordinator(path: Path) -> CoordinatorConfig:
    return read_coordinator(read_kind(path, "coordinator"))


def read_coordinator(document: Document) -> CoordinatorConfig:
    document.require_format(FORMAT)
    config = document.convert(CoordinatorConfig)
    if config.mqtt is None:
        raise document.error((), "'mqtt' is missing; add mqtt: {url: mqtt://HOST:1883}")
    choice = read_law(document, coordinator_settings)
    if half := choice.law.Coordinator:
        with document.checking("law"):
            half.check(choice.settings, config.voltage_band_pu)
    with document.checking():
        check_limits(config.default_limits, config.sunspec, config.limit_refusal)
    return structs.replace(
        config,
        law=choice.as_mapping(),
        mqtt=_resolve_mqtt(config.mqtt, document),
        state_dir=str(document.resolve(config.state_dir)),
    )


def resolve_profile(profile: str, document: Document, *at: str | int) -> str:
    """A profile's name or full path, after checking that it loads."""
    resolved = str(document.resolve(profile).absolute()) if is_path(profile) else profile
    try:
        load_profile(resolved)
    except FieldError as error:
        raise document.error((*at, "profile"), str(error)) from None
    return resolved


def resolve_device(device: D, document: Document, *at: str | int) -> D:
    return structs.replace(device, profile=resolve_profile(device.profile, document, *at))


def _resolve_mqtt(mqtt: MqttConfig | None, document: Document) -> MqttConfig | None:
    if mqtt is None:
        return None
    resolved = mqtt.with_paths(document.resolve)
    with document.checking("mqtt"):
        resolved.password()
        resolved.tls_context()
    return resolved
