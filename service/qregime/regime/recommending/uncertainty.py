"""How sure a recommendation is, and what one more reading would be worth. Everything here is deterministic."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from statistics import NormalDist

import numpy as np

from qregime.regime.arrays import Floats, Values
from qregime.regime.formulas.columns import Column, variables_of
from qregime.regime.formulas.expectation import Covariance, evaluate
from qregime.regime.linalg import dot, quadratic_form, square_root
from qregime.regime.recommending.posterior import Posterior
from qregime.regime.recommending.recommendation import Remeasure

_NODES = 2048
_READING_NODES = 1000


@dataclass(frozen=True, eq=False)
class Spread:
    """The normal law of the true values around X̂, for all the measurements known at a stage."""

    names: tuple[str, ...]
    covariance: Floats
    tailoring: list[int]
    """The positions of the measurements that the blip uses."""
    next_errors: dict[str, float]

    @classmethod
    def of(cls, posteriors: Sequence[Posterior], tailoring: Sequence[str], next_errors: dict[str, float]) -> "Spread":
        """Later calibrations replace earlier ones of the same measurements; those made apart are independent."""
        names = tuple(dict.fromkeys(name for posterior in posteriors for name in posterior.names))
        covariance = np.zeros((len(names), len(names)))
        for posterior in posteriors:
            places = [names.index(name) for name in posterior.names]
            covariance[np.ix_(places, places)] = posterior.covariance
        return cls(names, covariance, [at for at, name in enumerate(names) if name in tailoring], next_errors)

    @cached_property
    def directions(self) -> list[dict[str, float]]:
        """Independent steps of one standard deviation, which together make up the law of the tailoring measurements."""
        root = square_root(self.covariance[np.ix_(self.tailoring, self.tailoring)])
        return [
            {self.names[at]: step for at, step in zip(self.tailoring, steps, strict=True)} for steps in root.T.tolist()
        ]

    @cached_property
    def updates(self) -> dict[str, Floats]:
        """One more reading moves X̂ by this vector times a standard normal, and takes its square off the covariance."""
        updates = {}
        for name, error in self.next_errors.items():
            with_reading = self.covariance[self.names.index(name)]
            variance = with_reading[self.names.index(name)] + error
            updates[name] = with_reading / math.sqrt(variance) if error > 0 and variance > 0 else 0.0 * with_reading
        return updates

    @cached_property
    def moves(self) -> dict[str, dict[str, float]]:
        return {
            name: {self.names[at]: float(update[at]) for at in self.tailoring} for name, update in self.updates.items()
        }

    def lookup(self, after: str | None = None) -> Covariance:
        """The covariance by name, now or `after` one more reading of a measurement."""
        matrix = self.covariance - np.outer(self.updates[after], self.updates[after]) if after else self.covariance
        return lambda first, second: matrix[self.names.index(first), self.names.index(second)]


class Uncertainty:
    """For one stage. `merits` are blips signed so that more is better; the reference's is 0."""

    def __init__(self, columns: Sequence[Column], merits: Floats, covariance: Floats, *, expected: bool) -> None:
        self._columns = columns
        self._merits = merits
        self._covariance = covariance
        self._psi: list[float] = merits[0].tolist()
        self._covariance_rows: list[list[float]] = covariance.tolist()
        # Unless a measurement interacts with something, its effects are the same for all who share a spread.
        measured = [column for column in columns if column.degree]
        origin = {name: 0.0 for column in measured for name in column.measurements}
        self._fixed_slopes = set(variables_of(measured)) <= set(origin)
        self._fixed_effects = lru_cache(maxsize=512)(lambda spread: self._effects(origin, spread))
        self._expected = expected
        self._closed_form = len(merits) == 1 and all(column.degree <= 1 for column in columns)

    def assess(
        self, values: Values, terms: list[float], spread: Spread, best: int
    ) -> tuple[list[float], dict[str, Remeasure]]:
        """Each treatment's probability of being best, and each measurement's worth; `terms` are the blip's at X̂."""
        if self._closed_form:
            return self._normal(values, terms, spread)
        with np.errstate(all="ignore"):
            remeasure = {name: self._remeasure(values, spread, name, best) for name in spread.moves}
            return self._probabilities(values, spread), remeasure

    def _normal(self, values: Values, terms: list[float], spread: Spread) -> tuple[list[float], dict[str, Remeasure]]:
        """Two treatments and a blip that is linear in the measurements: one normal variable decides."""
        merit = dot(self._psi, terms)
        from_patient, shifts = self._fixed_effects(spread) if self._fixed_slopes else self._effects(values, spread)
        variance = from_patient + quadratic_form(self._covariance_rows, terms)
        better = _normal_cdf(merit / math.sqrt(variance)) if variance > 0 else float(merit > 0)

        remeasure = {}
        for name, shift in shifts.items():
            z = abs(merit) / shift if shift else math.inf
            if not z < 30:
                remeasure[name] = Remeasure(probability_of_change=0.0, expected_gain=0.0)
                continue
            flips = _normal_cdf(-z)
            gain = shift * (math.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * flips)
            remeasure[name] = Remeasure(probability_of_change=flips, expected_gain=max(gain, 0.0))
        return [1 - better, better], remeasure

    def _effects(self, values: Values, spread: Spread) -> tuple[float, dict[str, float]]:
        """The blip's variance that is due to the true values, and the SD of its move on each further reading."""

        def change(steps: dict[str, float]) -> list[float]:
            moved = values | {name: values[name] + step for name, step in steps.items()}
            return [float(column(moved) - column(values)) if column.degree else 0.0 for column in self._columns]

        changes = map(change, spread.directions)
        variance = sum(dot(self._psi, each) ** 2 + quadratic_form(self._covariance_rows, each) for each in changes)
        return variance, {name: abs(dot(self._psi, change(steps))) for name, steps in spread.moves.items()}

    def _probabilities(self, values: Values, spread: Spread) -> list[float]:
        """Count the winners over fixed quasi-random draws of the true values and the coefficients."""
        nodes, coefficients = self._draws
        moved = dict(values)
        for steps, node in zip(spread.directions, nodes, strict=False):
            moved |= {name: moved[name] + step * node for name, step in steps.items()}
        merits = np.zeros((1 + len(self._merits), _NODES))
        for column, term in zip(coefficients, evaluate(self._columns, moved), strict=True):
            merits[1:] += column * term
        winners = merits.argmax(axis=0)[np.isfinite(merits).all(axis=0)]
        if not len(winners):
            raise ArithmeticError
        probabilities: list[float] = (np.bincount(winners, minlength=len(merits)) / len(winners)).tolist()
        return probabilities

    def _remeasure(self, values: Values, spread: Spread, name: str, best: int) -> Remeasure:
        """Recommend again at evenly likely values of the next reading."""
        moved = values | {each: values[each] + step * _quantiles() for each, step in spread.moves[name].items()}
        merits = np.zeros((1 + len(self._merits), _READING_NODES))
        terms = evaluate(self._columns, moved, spread.lookup(after=name) if self._expected else None)
        for column, term in zip(self._merits.T, terms, strict=True):
            merits[1:] += column[:, None] * term
        gains = merits.max(axis=0) - merits[best]
        gains = gains[np.isfinite(gains)]
        return Remeasure(
            probability_of_change=int(np.count_nonzero(gains)) / len(gains), expected_gain=float(gains.mean())
        )

    @cached_property
    def _draws(self) -> tuple[Floats, Floats]:
        """(measurements, nodes) standard normals, and (terms, treatments, nodes) coefficients."""
        from scipy.special import ndtri
        from scipy.stats.qmc import Sobol

        measurements = len({name for column in self._columns for name in column.measurements})
        points = Sobol(measurements + self._merits.size, rng=0).random(_NODES)
        normals = ndtri(np.clip(points.T, 1e-9, 1 - 1e-9))
        noise = square_root(self._covariance) @ normals[measurements:]
        return normals[:measurements], (self._merits[..., None] + noise.reshape(*self._merits.shape, -1)).swapaxes(0, 1)


def _normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z / math.sqrt(2))


@cache
def _quantiles() -> Floats:
    return np.array([NormalDist().inv_cdf((at + 0.5) / _READING_NODES) for at in range(_READING_NODES)])
