"""How sure a recommendation is, and what one more reading would be worth. Everything here is deterministic."""

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy.special import ndtr, ndtri

from qregime.regime.base.arrays import Floats, Integers, Mask, Values
from qregime.regime.base.linalg import square_root, times
from qregime.regime.formulas.columns import variables_of
from qregime.regime.formulas.expectation import covariance_key, design_matrix, shifted
from qregime.regime.learning.history import History
from qregime.regime.learning.q_function import QFunction

_NODES = 2048
_READING_NODES = 1000


@dataclass(frozen=True)
class Doubt:
    probability_best: Floats
    """(patients, treatments); NaN where the blip is undefined."""
    probability_of_change: Floats
    """(patients, measurements that could be read again)."""
    expected_gain: Floats


class Assessor:
    def __init__(self, q: QFunction, covariance: Floats) -> None:
        """`covariance` is that of the blip's coefficients."""
        self._design = design = q.design
        self._q = q
        self._sign = design.spec.outcome.sign
        self._merits = self._sign * q.psi[:, :, 0]
        self._contrasts = design.choices.contrasts
        self._covariance = covariance
        # What a blip in log odds is worth depends on where the patient stands.
        self._free = design.treatment_free if design.spec.outcome.type == "binary" else ()
        columns = (*design.blip, *self._free)
        self._variables = [*variables_of(columns), *(design.option_keys if self._free else ())]
        self._tailoring = [name for name in design.spec.measurements if any(name in c.measurements for c in columns)]
        self._logged = design.spec.logged
        self._keys = [[covariance_key(first, second) for second in self._tailoring] for first in self._tailoring]
        self.readable = [each.name for each in design.measured if each.stage == design.index]
        self._shift_keys = [[covariance_key(read, each) for each in (*self._tailoring, read)] for read in self.readable]
        self._closed_form = (
            len(self._contrasts) == 1 and all(column.degree <= 1 for column in design.blip) and not self._free
        )

    def assess(self, history: History, open_: Mask, best: Integers, errors: Floats) -> Doubt:
        """`errors` are the (patients, `readable`) error variances of one more reading."""
        spread, shifts = self._spread(history, self._keys, len(self._keys)), self.shifts(history, errors)
        if self._closed_form:
            return self._normal(history, open_, spread, shifts)
        chances = np.zeros(open_.shape)
        changes, gains = np.empty((2, *shifts.shape[:2]))
        for at in range(history.patients):
            values = {name: history.values[name][at : at + 1] for name in self._variables}
            options = open_[at].nonzero()[0]
            chances[at, options] = self.probability_best(values, spread[at], options)
            changes[at], gains[at] = self.remeasure(values, spread[at], shifts[at], options, best[at])
        return Doubt(chances, changes, gains)

    def shifts(self, history: History, errors: Floats) -> Floats:
        """One more reading of x moves X̂ by Cov(X, x) / √(Var(x) + its error variance) times a standard normal.

        (patients, measurements read again, measurements in the blip).
        """
        spread = self._spread(history, self._shift_keys, len(self._tailoring) + 1)
        return spread[:, :, :-1] / np.sqrt(np.where(errors > 0, spread[:, :, -1] + errors, np.inf))[:, :, None]

    def probability_best(self, values: Values, spread: Floats, options: Integers) -> list[float]:
        """P(a maximises ψ_a'·blip(X)) among a patient's options: its share of quasi-random draws of X and ψ."""
        nodes, coefficients = self._draws
        terms = design_matrix(self._design.blip, self._moved(values, _square_root(spread.tobytes()) @ nodes), _NODES)
        merits = np.zeros((len(self._merits), _NODES))
        merits[self._contrasts] = np.einsum("tan,tn->an", coefficients, terms.T)
        merits = merits if len(options) == len(merits) else merits[options]
        if not math.isfinite(merits.sum()):
            merits = merits[:, np.isfinite(merits).all(axis=0)]
        top = merits.max(axis=0)
        left, undecided = [len(top)], True
        for merit in merits[:-1]:  # a tie goes to the earlier treatment
            undecided = (merit < top) & undecided
            left.append(int(np.count_nonzero(undecided)))
        return [(before - after) / (len(top) or math.nan) for before, after in pairwise([*left, 0])]

    def remeasure(
        self, values: Values, spread: Floats, shifts: Floats, options: Integers, best: int
    ) -> tuple[Floats, Floats]:
        """P(gain > 0) and E[gain], where gain = max_a Q(h, a) − Q(h, best) after one more reading, for one patient.

        The results are (measurements read again,), over evenly likely
        values of that reading.
        """
        moves = (shifts.T[:, :, None] * _quantiles()).reshape(len(spread), size := len(shifts) * _READING_NODES)
        moved = self._moved(values, moves)
        if self._design.expected:
            after = (spread - shifts[:, :, None] * shifts[:, None]).repeat(_READING_NODES, axis=0)
            moved |= {key: after[:, row, at] for row, keys in enumerate(self._keys) for at, key in enumerate(keys)}
        terms = design_matrix(self._design.blip, moved, size, expected=self._design.expected)
        gains = ((self._merits[options] - self._merits[best]) @ terms.T).max(axis=0)
        if self._free:
            kept = design_matrix(self._free, moved, size, expected=self._design.expected) @ self._q.beta[:, 0]
            kept += terms @ self._q.psi[best, :, 0]
            gains = np.abs(self._q.link.mean(kept + self._sign * gains) - self._q.link.mean(kept))
        gains = gains.reshape(-1, _READING_NODES)
        totals, defined = gains.sum(axis=1), _READING_NODES
        if not math.isfinite(totals.sum()):
            defined, gains = np.isfinite(gains).sum(axis=1), np.where(np.isfinite(gains), gains, 0.0)
            totals = gains.sum(axis=1)
        return np.array([np.count_nonzero(each) for each in gains > 0]) / defined, totals / defined

    def _moved(self, values: Values, moves: Floats) -> Values:
        """One patient as many, whose measurements are off by the (measurements, nodes) `moves`."""
        moved = {
            name: shifted(values[name], move, logged=name in self._logged)
            for name, move in zip(self._tailoring, moves, strict=True)
        }
        return {name: value.repeat(moves.shape[1]) for name, value in values.items() if name not in moved} | moved

    def _normal(self, history: History, open_: Mask, spread: Floats, shifts: Floats) -> Doubt:
        """One contrast and a blip that is linear in the measurements: one normal variable decides."""
        terms, psi = np.ascontiguousarray(history.blip), self._merits[self._contrasts[0]]
        origin = history.values | {
            name: np.full(history.patients, float(name in self._logged)) for name in self._tailoring
        }
        slopes = np.empty((history.patients, len(self._tailoring), len(psi)))
        for at, name in enumerate(self._tailoring):
            stepped = origin | {name: shifted(origin[name], 1.0, logged=name in self._logged)}
            slopes[:, at] = design_matrix(self._design.blip, stepped, history.patients)
        slopes -= design_matrix(self._design.blip, origin, history.patients)[:, None]
        merit, from_patient = np.vecdot(terms, psi), slopes @ (np.outer(psi, psi) + self._covariance) @ slopes.mT
        variance = np.vecdot(times(terms, self._covariance), terms) + (from_patient * spread).sum(axis=(1, 2))
        better = np.where(variance > 0, ndtr(merit / np.sqrt(variance)), merit > 0)
        chances, choice = np.zeros(open_.shape), open_.sum(axis=1, keepdims=True) > 1
        first, second = self._design.choices.groups[0]
        chances[:, first], chances[:, second] = 1 - better, better

        shift = np.abs(np.matvec(shifts, np.matvec(slopes, psi))) * choice
        z = np.fmin(np.abs(merit)[:, None] / shift, 40.0)  # where the normal density is 0
        flips = ndtr(-z)
        gains = shift * np.maximum(np.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * flips, 0.0)
        return Doubt(np.where(choice, chances, open_), flips, gains)

    def _spread(self, history: History, keys: list[list[str]], width: int) -> Floats:
        """(patients, ·, ·) conditional covariances."""
        zeros, shape = np.zeros(history.patients), (len(keys), width, history.patients)
        spread = np.array([history.values.get(key, zeros) for row in keys for key in row]).reshape(shape)
        return np.ascontiguousarray(spread.transpose(2, 0, 1))

    @cached_property
    def _draws(self) -> tuple[Floats, Floats]:
        """(measurements, nodes) standard normals, and (terms, treatments, nodes) coefficients."""
        from scipy.stats.qmc import Sobol

        measurements, merits = len(self._tailoring), self._merits[self._contrasts]
        points = Sobol(measurements + merits.size, rng=0).random(_NODES)
        normals = ndtri(np.clip(np.ascontiguousarray(points.T), 1e-9, 1 - 1e-9))
        noise = square_root(self._covariance) @ normals[measurements:]
        coefficients = merits[..., None] + noise.reshape(*merits.shape, -1)
        return normals[:measurements], np.ascontiguousarray(coefficients.swapaxes(0, 1))


@cache
def _quantiles() -> Floats:
    return ndtri((np.arange(_READING_NODES) + 0.5) / _READING_NODES)


@lru_cache(maxsize=4096)
def _square_root(covariance: bytes) -> Floats:
    """Patients with the same pattern of readings share it."""
    entries = np.frombuffer(covariance)
    return square_root(entries.reshape(2 * [math.isqrt(len(entries))]))
