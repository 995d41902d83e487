"""Each node's voltage by each inverter's P and Q, fitted to what the nodes have reported.

The fit uses the powers that were measured, not those that were asked for. So the safety gate, a
slow device or a cloud cannot mislead it. Inside this module, powers are shares of the rating.
"""

from collections.abc import Sequence

import numpy as np
from msgspec import structs
from scipy.signal import lfilter

from controller.laws.feedback_opf.arrays import Floats, Mask
from controller.laws.feedback_opf.learning.store import Learned, LearnedInverter, LearnedNode
from controller.laws.feedback_opf.settings import CoordinatorSettings

_MEMORY = 0.8  # of the running mean that is taken off, so that slow changes of load drop out
_LEAST_SPREAD = 0.002  # a power that moved less than this was not measured
_RIDGE = 1e-3  # of a power's own variation
_KEPT = 0.3  # the weight of an earlier measurement, against a new one
_LEAST_SAMPLES = 0.7  # of all: a node that was silent for longer was not measured
_UNBALANCED = 0.25  # of the largest sensitivity: phases that differ by more get a row each
_TELLING_PU = 0.004
_EXPLAINED = 0.5  # a move that the model misses by more came from the loads
_REFINING = 0.2


class Sensitivities:
    """`slopes` is by node, phase, and inverter: first each one's P, then each one's Q."""

    def __init__(self, settings: CoordinatorSettings, learned: Learned | None) -> None:
        self._settings = settings
        self.nodes = [node.name for node in settings.nodes]
        self.ratings_va = {n.name: 1e3 * n.rating_kva for n in settings.nodes if n.rating_kva}
        self.slopes = np.zeros((len(self.nodes), 3, 2 * len(self.ratings_va)))
        self.measured: Mask = np.zeros(2 * len(self.ratings_va), dtype=bool)
        self.error = 1.0  # of the last fit, over the size of the slopes
        self._seen: Mask = np.zeros(len(self.nodes), dtype=bool)
        self._by_phase = False
        if learned is not None:
            self._recall(learned)

    @property
    def is_ready(self) -> bool:
        return bool(self.measured.any() and self._seen.any())

    def fit(self, powers_w: Floats, voltages_pu: Floats) -> None:
        """Both have a row for each cycle, with NaN for what was not heard in it."""
        moves = _fast_part(powers_w / self._scale_va())
        answers = _fast_part(voltages_pu.reshape(len(moves), -1)).reshape(voltages_pu.shape)
        is_heard = ~np.isnan(voltages_pu[:, :, 0])
        seen = is_heard.mean(axis=0) >= _LEAST_SAMPLES
        moved = moves.std(axis=0) > _LEAST_SPREAD
        if not (moved.any() and seen.any()):
            return
        fitted, errors = [], []
        for node in np.flatnonzero(seen):
            x, y = moves[is_heard[:, node]][:, moved], answers[is_heard[:, node], node]
            gram = x.T @ x
            weights = np.where(self.measured[moved] & self._seen[node], _KEPT, _RIDGE)
            inverse = np.linalg.inv(gram + np.diag(weights * gram.diagonal() + 1e-12))
            before = self.slopes[node][:, moved].T
            found = before + inverse @ x.T @ (y - x @ before)
            fitted.append(found.T)
            variance = ((y - x @ found) ** 2).mean(axis=1).sum() / max(len(x) - moved.sum(), 1)
            errors.append(np.sqrt(variance * inverse.diagonal().mean()))
        self.slopes[np.ix_(seen, range(3), moved)] = self._cleaned(np.array(fitted), errors)
        self.measured |= moved
        self._seen |= seen
        self._guess_the_rest()

    def refine(self, moved_w: Floats, moved_pu: Floats) -> bool:
        """From one move in normal operation. Returns whether it told anything.

        When the law answers a change of load, powers move and voltages do not. Learning from that
        would shrink the slopes, so only a move that the model mostly explains counts.
        """
        move = moved_w / self._scale_va()
        if np.isnan(move).any():
            return False
        expected_pu = self.slopes @ move
        missed_pu = np.nan_to_num(moved_pu - expected_pu)
        is_explained = np.linalg.norm(missed_pu) < _EXPLAINED * np.linalg.norm(expected_pu)
        if np.abs(expected_pu).max() < _TELLING_PU or not is_explained:
            return False
        if not self._by_phase:
            missed_pu[:] = missed_pu.mean(axis=1, keepdims=True)
        self.slopes += _REFINING * missed_pu[:, :, None] * move / (move @ move)
        return True

    def rows(self) -> Floats:
        """In p.u. for each W or var: by node, then one row or three, then by P and Q."""
        rows: Floats = self.slopes[:, : 3 if self._by_phase else 1] / self._scale_va()
        return rows

    def as_learned(self) -> Learned:
        has_p, has_q = self.measured.reshape(2, -1).tolist()
        inverters = {
            name: LearnedInverter(rating_va / 1e3, has_p[at], has_q[at])
            for at, (name, rating_va) in enumerate(self.ratings_va.items())
        }
        r, x = np.split(np.round(1e6 * self.rows(), 7).clip(-1e4, 1e4), 2, axis=2)
        nodes = {
            name: LearnedNode(r[at].tolist(), x[at].tolist()) for at, name in enumerate(self.nodes)
        }
        return Learned(1, inverters, nodes)

    def as_settings(self) -> CoordinatorSettings:
        """The file that `model: nodes` would have given."""
        learned, nodes = self.as_learned(), []
        for node in self._settings.nodes:
            own, rows = learned.inverters.get(node.name), learned.nodes[node.name]
            r, x = (tuple(map(tuple, each)) for each in (rows.r_pu_per_mw, rows.x_pu_per_mvar))
            rating_kva = own.rating_kva if own else None
            nodes.append(
                structs.replace(node, rating_kva=rating_kva, r_pu_per_mw=r, x_pu_per_mvar=x)
            )
        return structs.replace(self._settings, nodes=tuple(nodes))

    def rate(self, name: str, rating_va: float) -> None:
        """The device's own word replaces the file's."""
        before_va = self._scale_va()
        self.ratings_va[name] = rating_va
        self.slopes *= self._scale_va() / before_va

    def _scale_va(self) -> Floats:
        return np.tile(list(self.ratings_va.values()), 2)

    def _cleaned(self, fitted: Floats, errors: Sequence[float]) -> Floats:
        """Neighbours on a feeder answer alike, so what is small and unlike the rest is noise."""
        error, mean = float(np.median(errors)), fitted.mean(axis=1, keepdims=True)
        spread = np.abs(fitted - mean).max()
        self._by_phase |= bool(spread > max(_UNBALANCED * np.abs(mean).max(), 5 * error))
        matrix = (fitted if self._by_phase else mean).reshape(-1, fitted.shape[2])
        left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
        noise = error * np.sqrt(matrix.shape).sum()
        self.error = float(noise / max(sizes[0], 1e-12))
        kept = np.r_[sizes[0], np.sqrt((sizes[1:] ** 2 - noise**2).clip(0))]
        cleaned: Floats = ((left * kept) @ right).reshape(len(fitted), -1, fitted.shape[2])
        # Only between different phases can more power lower a voltage.
        return cleaned if self._by_phase else cleaned.clip(0)

    def _guess_the_rest(self) -> None:
        """R is taken to equal X, and a node that was not measured to be an average one."""
        by_power = self.slopes / self._scale_va()
        partner = np.roll(np.arange(len(self.measured)), len(self.ratings_va))
        guess = by_power[:, :, self.measured].mean(axis=2, keepdims=True)
        guess = np.where(self.measured[partner], by_power[:, :, partner], guess)
        self.slopes = np.where(self.measured, by_power, guess) * self._scale_va()
        self.slopes[~self._seen] = self.slopes[self._seen].mean(axis=0)

    def _recall(self, learned: Learned) -> None:
        places = {name: at for at, name in enumerate(self.ratings_va)}
        kept = [(at, name) for at, name in enumerate(learned.inverters) if name in places]
        theirs, ours = [at for at, _ in kept], np.array([places[name] for _, name in kept], int)
        for _, name in kept:
            inverter = learned.inverters[name]
            self.ratings_va[name] = 1e3 * inverter.rating_kva
            self.measured[[places[name], places[name] + len(places)]] = (
                inverter.has_p,
                inverter.has_q,
            )
        for at, name in enumerate(self.nodes):
            if (node := learned.nodes.get(name)) is not None:
                self._seen[at] = True
                self._by_phase |= len(node.r_pu_per_mw) == 3
                self.slopes[at][:, ours] = np.array(node.r_pu_per_mw)[:, theirs]
                self.slopes[at][:, ours + len(places)] = np.array(node.x_pu_per_mvar)[:, theirs]
        self.slopes *= 1e-6 * self._scale_va()
        if self.is_ready:
            self._guess_the_rest()


def _fast_part(series: Floats) -> Floats:
    """Each column less its running mean. A gap holds the value before it, or else the first."""
    is_known = ~np.isnan(series)
    times = np.where(is_known, np.arange(len(series))[:, None], is_known.argmax(axis=0))
    filled = np.nan_to_num(np.take_along_axis(series, np.maximum.accumulate(times), axis=0))
    fast: Floats = lfilter([1, -1], [1, -_MEMORY], filled - filled[0], axis=0)
    return fast
