"""The coordinator's model of the feeder, and each node's settings."""

import numpy as np
from msgspec import structs

from controller.laws import Derived, Feeder
from controller.laws.feedback_opf.arrays import Floats
from controller.laws.feedback_opf.local.provisioning import fixed_rules
from controller.laws.feedback_opf.settings import (
    CoordinatorSettings,
    NodeSettings,
    Options,
    PlannedNode,
    Policy,
)
from controller.laws.network import Network, pack
from protocols.errors import FieldError, suggest

MAX_SENSITIVITIES = 320_000  # 400 inverters under `model: nodes`; more would not fit into the file
MAX_NODES = 5_000
MAX_LEARNED = 200
_MAX_PACKED = 3_500_000  # characters, which leave room in the file for the nodes
_SPLIT = "give each feeder a scenario and a coordinator of its own"
_NEGLIGIBLE = 1e-6  # of the largest sensitivity


def derive(settings: Options, feeder: Feeder) -> Derived:
    if feeder.current != "ac":
        raise FieldError("feedback-opf needs an AC grid; choose another law", "kind")
    settings.aimed_band_pu(feeder.voltage_band_pu)
    policy = {key: getattr(settings, key) for key in Policy.__struct_fields__}
    policy["export_meter"] = _export_meter(settings, feeder)
    if not feeder.nodes:
        return Derived({})
    learns = settings.model == "learn"
    if learns and len(feeder.nodes) > MAX_LEARNED:
        raise FieldError(f"it can learn up to {MAX_LEARNED} nodes; give it the grid", "model")
    network = None if learns else _network(feeder)
    rules = fixed_rules(settings, feeder, network) if settings.local_rule else {}
    nodes = tuple(
        PlannedNode(
            name=node.name,
            rating_kva=None if node.is_meter else node.envelope.rating_va / 1e3,
            peak_kw=node.available_w / 1e3 or None,
            share_kva=rules[node.name].share_kva if node.name in rules else None,
        )
        for node in feeder.nodes
    )
    if learns:
        coordinator = CoordinatorSettings(**policy, nodes=nodes, learn=True)
    elif settings.model == "feeder" and network:
        coordinator = CoordinatorSettings(**policy, nodes=nodes, network=_packed(network))
    else:
        watched = {node.bus for node in feeder.nodes} | feeder.source_voltage_pu.keys()
        coordinator = CoordinatorSettings(
            **policy,
            unwatched_buses=sum(bus.name not in watched for bus in feeder.buses),
            nodes=_with_sensitivities(nodes, feeder),
        )
    own = {n.name: NodeSettings(settings.held_within_pct, rules.get(n.name)) for n in feeder.nodes}
    return Derived(own, coordinator)


def _export_meter(settings: Options, feeder: Feeder) -> str | None:
    meters = [node.name for node in feeder.nodes if node.measures_source]
    named = settings.export_meter
    if not meters and (named or settings.export_limit_kw is not None):
        cure = "add meters: [{name: substation, bus: BUS, source: true}]"
        key = "export_meter" if named else "export_limit_kw"
        raise FieldError(f"no meter reads the feeder's import; {cure}", key)
    if named and named not in meters:
        message = f"'{named}' is no meter with source: true; {suggest(named, meters)}"
        raise FieldError(message, "export_meter")
    return named or next(iter(meters), None)


def _network(feeder: Feeder) -> Network | None:
    if (count := len(feeder.nodes)) > MAX_NODES:
        raise FieldError(f"{count:,} nodes are past the limit of {MAX_NODES:,}; {_SPLIT}", "kind")
    return feeder.network() if feeder.network else None


def _packed(network: Network) -> str:
    if len(packed := pack(network)) > _MAX_PACKED:
        raise FieldError(f"the grid is too large for one coordinator's file; {_SPLIT}", "kind")
    return packed


def _with_sensitivities(
    planned: tuple[PlannedNode, ...], feeder: Feeder
) -> tuple[PlannedNode, ...]:
    nodes = feeder.nodes
    columns = [at for at, node in enumerate(nodes) if not node.is_meter]
    rows = [[at] for at in range(len(nodes))]
    by_phase = feeder.phase_sensitivities if any(nodes[at].phase for at in columns) else None
    if by_phase:
        three_phase = [at for at, node in enumerate(nodes) if node.phase is None]
        for order, at in enumerate(three_phase):
            rows[at] = [len(nodes) + 3 * order + phase for phase in range(3)]
    if (count := 2 * len(columns) * sum(map(len, rows))) > MAX_SENSITIVITIES:
        raise FieldError(
            f"{len(nodes):,} nodes need {count:,} sensitivities, past the limit of "
            f"{MAX_SENSITIVITIES:,}; {_SPLIT}",
            "kind",
        )
    grid = (by_phase or feeder.sensitivities)()
    r, x = _rounded(1e6 * np.array([grid.r_nodes[:, columns], grid.x_nodes[:, columns]]))
    return tuple(
        structs.replace(
            node,
            r_pu_per_mw=tuple(map(tuple, r[own].tolist())),
            x_pu_per_mvar=tuple(map(tuple, x[own].tolist())),
        )
        for node, own in zip(planned, rows, strict=True)
    )


def _rounded(values: Floats) -> Floats:
    """To four digits, which keeps the file small and is more than any line is known to."""
    values = np.where(np.abs(values) > _NEGLIGIBLE * np.abs(values).max(initial=0.0), values, 0.0)
    return np.array([float(f"{value:.4g}") for value in values.flat]).reshape(values.shape)
