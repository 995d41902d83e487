"""pandapower's tables of tap positions, and the controllers that move its taps."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from msgspec import structs

from protocols.errors import FieldError, InputError
from simulator.grid.importers.pandapower_tables import Element, Net
from simulator.grid.importers.pandapower_transformers import changer_type
from simulator.grid.model import Regulator, Transformer
from simulator.grid.regulators import DEFAULT_DELAY_S, tap_changer

Arms = list[Transformer]  # one for each winding that has its own impedance

_TAP_CONTROLLERS = ("DiscreteTapControl", "ContinuousTapControl")
_NOT_A_VALUE = ("id_characteristic", "step")


class Characteristics:
    """A table that gives elements their values step by step."""

    def __init__(self, net: Net, table: str) -> None:
        self._table = table
        self._rows = {
            (row.number("id_characteristic"), row.number("step")): row
            for row in net.elements(table)
        }

    def apply(self, item: Element, step: float) -> Element:
        """`item` with the cells of its row for that step."""
        number = item.number("id_characteristic_table")
        if (number, step) not in self._rows:
            raise item.error(f"{self._table} has no step {step:g} for the id {number:g}; add it")
        cells = self._rows[number, step].cells.items()
        found = {key: cell for key, cell in cells if cell is not None and key not in _NOT_A_VALUE}
        return replace(item, cells=item.cells | found)


class Taps:
    def __init__(self, net: Net, remarks: defaultdict[str, list[str]]) -> None:
        self._remarks = remarks
        self._characteristics = Characteristics(net, "trafo_characteristic_table")
        self._controllers: dict[tuple[str, str], Element] = {}  # by table and index
        for row in (row for row in net.elements("controller") if row.in_service):
            kind, settings = net.saved_object(row, "object")
            if kind in _TAP_CONTROLLERS:
                self._add(row, settings)
            else:
                label = f"{row.label} ({kind:.40})" if kind else row.label
                remarks["this controller is ignored, as runpp ignores it"].append(label)

    def _add(self, row: Element, settings: dict[str, object]) -> None:
        # pandapower 2 has other names. One controller may serve a list of transformers.
        indices = settings.get("element_index", settings.get("tid"))
        is_three = settings.get("element") == "trafo3w" or settings.get("trafotype") == "3W"
        count = len(indices) if isinstance(indices, list) else 1
        for at in range(count):
            cells = {
                key: value[at] if isinstance(value, list) and len(value) == count else value
                for key, value in (settings | {"element_index": indices}).items()
            }
            control = replace(row, cells=cells)
            key = "trafo3w" if is_three else "trafo", control.reference("element_index")
            if self._controllers.setdefault(key, control) is not control:
                self._remarks["only a transformer's first controller acts"].append(row.label)

    def unused(self) -> list[str]:
        """The controllers whose transformer has not come up."""
        return [control.label for control in self._controllers.values()]

    def arms(self, item: Element, build: Callable[[Element], Arms], ends: dict[str, str]) -> Arms:
        """The transformer as it starts, with its tap changer on the arm that has the taps."""
        arms = build(self._at(item, item.cells.get("tap_pos")))
        control = self._controllers.pop((item.table, item.index), None)
        if not item.in_service:
            return arms
        place = list(ends).index(side) if (side := item.text("tap_side")) in ends else 0
        place = min(place, len(arms) - 1)
        bus = ends.get(control.text("side", "lv") if control else "lv")
        try:
            changer = self._changer(item, build, bus or ends["lv"], place)
        except FieldError as error:
            if control is not None:
                self._remarks[f"its controller is ignored: {error}"].append(item.label)
            return arms
        arm = structs.replace(arms[place], idle_regulator=changer)
        if control is not None and not _moves(item):
            remark = "its controller has no effect without a tap_changer_type, as in pandapower"
            self._remarks[remark].append(item.label)
        elif control is not None:
            arm = arm.regulated_by(self._set(changer, control))
        return [*arms[:place], arm, *arms[place + 1 :]]

    def _at(self, item: Element, position: object) -> Element:
        item = replace(item, cells=item.cells | {"tap_pos": position})
        if item.in_service and item.flag("tap_dependency_table"):
            return self._characteristics.apply(item, item.number("tap_pos"))
        return item

    def _changer(
        self, item: Element, build: Callable[[Element], Arms], bus: str, place: int
    ) -> Regulator:
        if not all(map(item.has, ("tap_min", "tap_max", "tap_neutral", "tap_side"))):
            raise FieldError("it needs tap_side, tap_min, tap_neutral and tap_max")
        positions = range(round(item.number("tap_min")), round(item.number("tap_max")) + 1)
        start = item.number("tap_pos" if _moves(item) and item.has("tap_pos") else "tap_neutral")
        if not _moves(item):
            item = replace(item, cells=item.cells | {"tap_changer_type": "Ratio"})

        def at(position: int) -> Arms:
            try:
                return build(self._at(item, position))
            except InputError:
                raise FieldError(f"position {position} has no valid values") from None

        changer = tap_changer(at, positions, round(start), bus, place)
        if abs(changer.step_pu) < 1e-6:
            raise FieldError("its taps do not change the voltage")
        return changer

    def _set(self, changer: Regulator, control: Element) -> Regulator:
        if control.has("vm_lower_pu"):
            low_pu, high_pu = control.positive("vm_lower_pu"), control.positive("vm_upper_pu")
            setpoint_pu, deadband_pu = (low_pu + high_pu) / 2, abs(high_pu - low_pu)
            if deadband_pu < abs(changer.step_pu):
                remark = "the band is narrower than a step, so the tap may never rest"
                self._remarks[remark].append(control.label)
        else:
            setpoint_pu = control.positive("vm_set_pu")
            deadband_pu = 1.1 * abs(changer.step_pu) + 2 * abs(control.number("tol", 0.001))
            self._remarks["a continuous tap moves in whole steps here"].append(control.label)
        if not control.has("delay_s"):
            remark = f"a delay of {DEFAULT_DELAY_S:g} s is assumed; tap_changers sets another"
            self._remarks[remark].append(control.label)
        delay_s = max(control.number("delay_s", DEFAULT_DELAY_S), 0.0)
        return structs.replace(
            changer, setpoint_pu=setpoint_pu, deadband_pu=deadband_pu, delay_s=delay_s
        )


def _moves(item: Element) -> bool:
    return bool(changer_type(item, "tap")) or item.flag("tap_dependency_table")
