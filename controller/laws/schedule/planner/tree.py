"""A radial feeder as a tree of buses, each with its owner."""

from collections import defaultdict
from collections.abc import Iterator

from controller.laws import Feeder
from controller.laws.schedule.settings import SchedulePlan
from controller.laws.schedule.system import TreeBus
from protocols.errors import FieldError, suggest

_Link = tuple[str, float, complex]  # its name, its gain, and its impedance in p.u. for each kW


def grow_tree(settings: SchedulePlan, feeder: Feeder) -> list[TreeBus]:
    """The buses that a source reaches, parents first."""
    buses, claims = {bus.name: bus for bus in feeder.buses}, _claims(settings, feeder)
    owners: dict[str | None, str] = {None: settings.operator.name}
    tree = []
    for name, parent, gain, z_pu_per_kw in _walk(feeder):
        bus = buses[name]
        owners[name] = claims.get(name, owners[parent])
        tree.append(
            TreeBus(
                name=name,
                owner=owners[name],
                parent=parent,
                gain=gain,
                r_pu_per_kw=z_pu_per_kw.real,
                x_pu_per_kvar=z_pu_per_kw.imag,
                load_kw=(bus.load_w - bus.fixed_w) / 1e3,
                load_kvar=(bus.load_var - bus.fixed_var) / 1e3,
                fixed_kw=bus.fixed_w / 1e3,
                fixed_kvar=(bus.fixed_var + bus.shunt_var) / 1e3,
            )
        )
    return tree


def _claims(settings: SchedulePlan, feeder: Feeder) -> dict[str, str]:
    known, claims = dict.fromkeys(bus.name for bus in feeder.buses), dict[str, str]()
    for owner, microgrid in settings.microgrids.items():
        for index, bus in enumerate(microgrid.buses):
            at = ("microgrids", owner, "buses", index)
            if bus not in known:
                raise FieldError(f"there is no bus '{bus}'; {suggest(bus, known)}", *at)
            if bus in feeder.source_voltage_pu:
                raise FieldError(f"bus {bus} is the operator's source; name one beyond it", *at)
            if claims.setdefault(bus, owner) != owner:
                raise FieldError(f"bus {bus} is {claims[bus]}'s already; list it once", *at)
    return claims


def _walk(feeder: Feeder) -> Iterator[tuple[str, str | None, float, complex]]:
    links = _links(feeder)
    parents: dict[str, str | None] = dict.fromkeys(feeder.source_voltage_pu)
    yield from ((bus, None, voltage_pu, 0j) for bus, voltage_pu in feeder.source_voltage_pu.items())
    frontier = list(parents)
    for bus in frontier:
        for other, (name, gain, z_pu_per_kw) in links[bus].items():
            if other == parents[bus]:
                continue
            if other in parents:
                raise FieldError(
                    f"this law needs a radial grid, and '{name}' between buses {bus} and {other} "
                    "is part of a loop, or of a path between two sources; open a line of it"
                )
            parents[other] = bus
            frontier.append(other)
            yield other, bus, gain, z_pu_per_kw


def _links(feeder: Feeder) -> defaultdict[str, dict[str, _Link]]:
    """From each bus to each neighbour. Branches side by side count as one."""
    volts = {bus.name: bus.nominal_voltage_v for bus in feeder.buses}
    links: defaultdict[str, dict[str, _Link]] = defaultdict(dict)
    for branch in (*feeder.lines, *feeder.transformers):
        one, other, ratio = branch.from_bus, branch.to_bus, branch.ratio
        z = 1e3 * complex(branch.r_ohm, branch.x_ohm) / volts[other] ** 2
        for start, end, gain, own in ((one, other, 1 / ratio, z), (other, one, ratio, ratio * z)):
            if end in links[start]:
                _, its_gain, its = links[start][end]
                if own + its:
                    gain = abs((gain * its + its_gain * own) / (own + its))
                    own = own * its / (own + its)
            links[start][end] = (branch.name, gain, own)
    return links
