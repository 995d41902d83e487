"""A checkpoint of format 1, which held module paths and private attributes, in today's form.

When state is renamed or given up in the code, only the tables here follow it.
"""

from typing import Any, NamedTuple


class _Class(NamedTuple):
    name: str
    state: str  # each is stored without its underscore, or as `attribute>stored_name` says
    dropped: str  # configuration, and state that no longer exists


_RECORDS = {
    "controller.laws.bargaining.settings:Prices": "bargaining.prices",
    "controller.laws.bargaining.settings:Registers": "bargaining.registers",
    "controller.laws.base:Heard": "heard",
    "controller.laws.base:NodeContext": "context",
    "controller.laws.base:Proposal": "proposal",
    "controller.laws.base:View": "view",
    "controller.laws.consensus.settings:ConsensusMessage": "consensus.message",
    "controller.laws.consensus.settings:Share": "consensus.share",
    "controller.laws.dc_game.settings:VoltageMessage": "dc-game.message",
    "controller.laws.feedback_opf.messages:Order": "feedback-opf.order",
    "controller.laws.population.settings:Costs": "population.costs",
    "controller.laws.population.settings:Price": "population.price",
    "controller.laws.population.settings:Signal": "population.signal",
    "controller.laws.schedule.messages:Leg": "schedule.leg",
    "controller.laws.schedule.messages:Order": "schedule.order",
    "controller.limits:Envelope": "envelope",
    "controller.peers:_Stream": "stream",
    "protocols.device:DeviceInfo": "device",
    "protocols.device:Measurement": "measurement",
    "protocols.device:Ratings": "ratings",
    "protocols.device:Setpoint": "setpoint",
    "protocols.mqtt.messages:CommandResult": "command-result",
}
_OBJECTS = {
    "controller.node:NodeCore": _Class(
        "node",
        "standing>mode_and_alarms inbox _steering>supervisor _desk>commands "
        "_following>tracker _device _setpoint _setpoint_before _limited _seq "
        "_steered_s>controlled_s _answered_s",
        "config boot _nominal_v _expects_following _senders _command_topic _grace_s _gate",
    ),
    "controller.alarms:Standing": _Class("mode-and-alarms", "mode reason alarms", ""),
    "controller.peers:Inbox": _Class("inbox", "heard dropped _streams", "_law _silence_s"),
    "controller.peers:Outbox": _Class("outbox", "_seq", "_law _boot"),
    "controller.steering:Steering": _Class(
        "supervisor",
        "_outbox _law _curve _fallback _has_steered>has_controlled _trusted_from_s _failure",
        "_choice _context _probation_s _has_own_curve",
    ),
    "controller.commands:CommandDesk": _Class(
        "commands", "_answered _setpoint _set_until_s _paused_until_s", "_refusal"
    ),
    "controller.following:Following": _Class(
        "tracker", "ignored _frozen_at _axis _since_s _start _windows _unmoved", "_window_s"
    ),
    "controller.laws.none:NoControl": _Class("none", "", "settings context"),
    "controller.laws.volt_var:VoltVar": _Class("volt-var", "_q _p", "settings context"),
    "controller.laws.volt_var:Response": _Class(
        "volt-var.response", "_damping _error", "_response_s _max_share"
    ),
    "controller.laws.consensus.node:Consensus": _Class(
        "consensus", "_alpha _last_p_w _pause_cycles", "settings context"
    ),
    "controller.laws.feedback_opf.node:FeedbackOpf": _Class(
        "feedback-opf", "_sun _p_error _q_error", "settings context"
    ),
    "controller.laws.feedback_opf.node:LastingError": _Class(
        "feedback-opf.lasting-error", "_errors _outputs _lasting", ""
    ),
    "controller.laws.feedback_opf.sun:SunEstimate": _Class(
        "feedback-opf.sun",
        "is_held _sun _probe _rise _last _loose_cycles _trusted_cycles",
        "_held_within",
    ),
    "controller.laws.bargaining.node:Bargaining": _Class(
        "bargaining", "_baseline _registers _demand _metered_s", "settings context"
    ),
    "controller.laws.bargaining.node:Baseline": _Class(
        "bargaining.baseline", "seen_w _random _next_probe_s _patience _last_p_w", "_probe_s"
    ),
    "controller.laws.population.node:Population": _Class(
        "population",
        "agents _random _tick _has_bid _short_cycles _demand_w _metered_s",
        "settings context",
    ),
    "controller.laws.dc_game.node:DcGame": _Class(
        "dc-game",
        "_agreement _load_pu _overload _conflict_cycles _has_collapsed",
        "settings context _base_w _to_base _player",
    ),
    "controller.laws.dc_game.droop:Droop": _Class(
        "dc-game.droop", "_overload", "settings context _w_per_v"
    ),
    "controller.laws.dc_game.overload:OverloadWatch": _Class(
        "dc-game.overload", "_was_overloaded", ""
    ),
    "controller.laws.dc_game.agreement:Agreement": _Class(
        "dc-game.agreement", "voltage_pu open_rounds _marks_pu _still_rounds", "_tolerance_pu"
    ),
    "controller.laws.schedule.node:Schedule": _Class("schedule", "_held", "settings context"),
    "controller.laws.schedule.node:HeldOrder": _Class("schedule.held-order", "heard", ""),
    "controller.laws.schedule.node:Coasting": _Class(
        "schedule.coasting", "_q _p _held", "settings context"
    ),
}
_SEQUENCES = ("list", "tuple", "set", "frozenset", "deque")
_MAPPINGS = ("dict", "Counter", "OrderedDict", "defaultdict")


class Migration:
    """Leaving a value out changes the numbers by which later ones refer to earlier ones."""

    def __init__(self, checkpoint: Any) -> None:
        self.holds_own_classes = False  # nothing tells their state from their configuration
        self._by_old_number: list[list[Any]] = []
        self._new_numbers: dict[int, int] = {}
        self._index(checkpoint)
        self.checkpoint = self._convert(checkpoint, is_whole=False)

    def _index(self, saved: Any) -> None:
        if not isinstance(saved, list) or saved[0] in ("constant", "same"):
            return
        self._by_old_number.append(saved)
        kind, *parts = saved
        inner: list[Any] = []
        if kind in _SEQUENCES:
            inner = parts[1]
        elif kind in _MAPPINGS:
            inner = [parts[0], *(each for pair in parts[1] for each in pair)]
        elif kind in ("object", "record"):
            inner = list(parts[1].values())
        elif kind in ("generator", "method", "enum"):
            inner = [parts[kind == "enum"]]
        for each in inner:
            self._index(each)

    def _convert(self, saved: Any, is_whole: bool) -> Any:
        """Inside a user's own object all is kept, since `__init__` may not have made it."""
        if not isinstance(saved, list):
            return saved
        if saved[0] == "constant":
            return ["constant", "released"] if saved[1].endswith(":RELEASED") else saved
        if saved[0] == "same":
            saved = self._by_old_number[saved[1]]
        if id(saved) in self._new_numbers:
            return ["same", self._new_numbers[id(saved)]]
        self._new_numbers[id(saved)] = len(self._new_numbers)
        return self._convert_parts(saved, is_whole)

    def _convert_parts(self, saved: list[Any], is_whole: bool) -> list[Any]:
        def convert(inner: Any) -> Any:
            return self._convert(inner, is_whole)

        match saved:
            case ["object", name, attributes]:
                return self._object(name, attributes, is_whole)
            case ["record", name, fields]:
                fields = {field: convert(item) for field, item in fields.items()}
                return ["record", _RECORDS.get(name, name), fields]
            case [kind, max_length, items] if kind in _SEQUENCES:
                is_configured = kind == "deque" and not is_whole
                return [kind, "initial" if is_configured else max_length, list(map(convert, items))]
            case [kind, factory, pairs] if kind in _MAPPINGS:
                return [kind, convert(factory), [list(map(convert, pair)) for pair in pairs]]
            case ["generator" | "method" as kind, inner, *rest]:
                return [kind, convert(inner), *rest]
            case ["enum", name, inner]:
                return ["enum", name, convert(inner)]
        return saved

    def _object(self, name: str, attributes: dict[str, Any], is_whole: bool) -> list[Any]:
        known = _OBJECTS.get(name)
        if known is None:
            self.holds_own_classes = True
            known, is_whole = _Class(name, "", " ".join(attributes)), True
        stored = {
            each.partition(">")[0]: each.rpartition(">")[2].lstrip("_")
            for each in known.state.split()
        }
        if unknown := attributes.keys() - {*stored, *known.dropped.split()}:
            raise ValueError(f"{name} had no attribute {min(unknown)}")
        state = {
            stored[key]: self._convert(item, is_whole)
            for key, item in attributes.items()
            if key in stored
        }
        if not is_whole:
            return ["changes", known.name, state, {}]
        rest = {
            key: self._convert(item, is_whole)
            for key, item in attributes.items()
            if key not in stored
        }
        return ["object", known.name, state, rest]
