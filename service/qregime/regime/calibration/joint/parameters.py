"""One stage's free parameters: which they are, where their search starts, and the `Transition` that they make.

They come in three *blocks*, of B, of F, and of the rest. A block is (features, entries): a patient has each entry as a
linear function of their features, which are orthonormal among those who were read, with the constant first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from qregime.regime.base.arrays import Floats, Integers, Mask
from qregime.regime.base.errors import QregimeError
from qregime.regime.base.least_squares import check_enough, least_squares, upper_triangle
from qregime.regime.calibration.joint.evidence import Instruments
from qregime.regime.calibration.joint.filtering import Transition
from qregime.regime.calibration.joint.likelihood import Scores
from qregime.regime.calibration.readings import Replicates
from qregime.regime.spec.expansion import StageDesign

RATER_FLOOR = 1e-4
"""A rater's least error variance, as a share of their readings' variance. The maximum can lie below zero."""
_TRUE_FLOOR = 1e-3  # of a true variance at the start, so that a search towards 0 gets near enough to be refused
_PATIENTS_PER_STATE = 10  # an arm with fewer for each earlier state takes the largest arm's F


class Features(NamedTuple):
    columns: Floats
    """(patients, features); 0 for those who were not read."""
    basis: Floats
    """(original columns, features)."""

    @classmethod
    def of(cls, columns: Floats, weights: Floats) -> "Features":
        """`weights` are 0 for those who were not read. A column that the earlier ones determine is left out."""
        read, shares = weights > 0, weights / weights.sum()
        aliases = least_squares(columns[read], columns[read, :1], weights[read])[1]
        kept = [at for at in range(columns.shape[1]) if at not in aliases]
        triangle = upper_triangle(columns[read][:, kept] * np.sqrt(shares[read])[:, None])
        basis = np.zeros((columns.shape[1], len(kept)))
        basis[kept] = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
        return cls(np.where(read[:, None], columns, 0.0) @ basis, basis)


@dataclass(frozen=True)
class Parameters:
    start: Transition
    means: Features
    arms: Features
    errors: Mask
    """The free entries of R, in its upper triangle."""
    floors: Floats
    """Of each signal's error variance."""

    @classmethod
    def of(
        cls, design: StageDesign, readings: Replicates | None, z: Floats, weights: Floats, earlier: Sequence[Transition]
    ) -> "Parameters":
        """`weights` are 0 for those who were not read at the stage."""
        roles, before = design.joint, sum(len(each.centre) for each in earlier)
        check_enough(
            int(np.count_nonzero(weights)), len(roles.regressors) + before, design.location, design.calibrated_on
        )
        means = Features.of(z[:, roles.regressors], weights)
        covariates = _covariates(design, z, weights, earlier)
        instruments, errors, floors, seen = _instruments(design, readings, weights)
        seen += [z[:, at] for at in covariates]

        centre, prior, variances = np.empty(len(seen)), np.empty((len(means.basis), len(seen))), np.empty(len(seen))
        for state, values in enumerate(seen):
            known = (weights > 0) & ~np.isnan(values)
            centre[state] = np.average(values[known], weights=weights[known])
            gaps = values[known] - centre[state]
            slopes = least_squares(means.columns[known], gaps[:, None], weights[known])[0][:, 0]
            prior[:, state] = means.basis @ slopes
            variances[state] = np.average((gaps - means.columns[known] @ slopes) ** 2, weights=weights[known])
        variances[: len(design.own_measured)] *= 0.7  # some of it is error
        carry_over = np.zeros((len(seen), before, 1 + len(roles.arms)))
        start = Transition(design, covariates, centre, prior, carry_over, np.diag(variances), instruments)
        return cls(start, means, _arms(z[:, roles.arms], weights, before), errors, floors)

    @cached_property
    def features(self) -> tuple[Floats, Floats, Floats]:
        return self.means.columns, self.arms.columns, self.arms.columns[:, :1]

    @cached_property
    def kinds(self) -> list[tuple[str, int]]:
        """Of every block's entries in turn: what each is, and its state or signal."""
        states, earlier, _ = self.start.carry_over.shape
        parts = {"mean": range(states), "carry_over": np.repeat(range(states), earlier)}
        parts |= dict(zip(("sigma", "sigma_ee"), (each[1] for each in self._entries), strict=True))
        parts |= {"level": np.flatnonzero(self._raters), "scale": np.flatnonzero(self._scales)}
        return [(kind, int(at)) for kind, places in parts.items() for at in places]

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        states, earlier, _ = self.start.carry_over.shape
        entries = states, states * earlier, len(self.kinds) - states * (1 + earlier)
        return [(features.shape[1], count) for features, count in zip(self.features, entries, strict=True)]

    def transition(self, means: Floats, carry_over: Floats, rest: Floats) -> Transition:
        """From each block's distance from the start."""
        start, instruments = self.start, self.start.instruments
        sigma, sigma_ee, levels, scales = np.split(rest[0], self._splits)
        states, earlier, treatments = start.carry_over.shape
        by_arm = np.column_stack([np.ones(treatments), np.eye(treatments)[:, 1:]]) @ self.arms.basis @ carry_over
        if instruments.signals and (len(sigma_ee) or len(levels)):
            offsets, slopes = instruments.offsets.copy(), instruments.scales.copy()
            offsets[self._raters] += levels
            offsets[self._scales] -= scales * start.centre[instruments.places[self._scales]]
            slopes[self._scales] += scales
            errors = _moved(instruments.sigma_ee, self._entries[1], sigma_ee)
            instruments = Instruments(instruments.signals, offsets, slopes, errors)
        return Transition(
            start.design,
            start.covariates,
            start.centre,
            start.prior + self.means.basis @ means,
            by_arm.T.reshape(states, earlier, treatments),
            _moved(start.sigma, self._entries[0], sigma),
            instruments,
        )

    def flat(self, scores: Scores) -> list[Floats]:
        """Each block's (entries, patients)."""
        patients = scores.mean.shape[-1]
        triangles = [
            matrix[rows, columns] * (1.0 + (rows != columns))[:, None]
            for matrix, (rows, columns) in zip((scores.sigma, scores.sigma_ee), self._entries, strict=True)
        ]
        rest = np.concatenate([*triangles, scores.levels[self._raters], scores.scales[self._scales]])
        return [scores.mean, scores.carry_over.reshape(self.shapes[1][1], patients), rest]

    def lowest(self) -> Floats:
        """How far each entry of the last block may fall from the start."""
        (rows, columns), lowest = self._entries[1], np.full(self.shapes[2][1], -np.inf)
        room = (self.floors - self.start.instruments.sigma_ee.diagonal())[rows]
        states, others = self._entries[0]
        lowest[: len(states)] = np.where(
            states == others, (_TRUE_FLOOR - 1) * self.start.sigma[states, others], -np.inf
        )
        lowest[self._splits[0] : self._splits[1]] = np.where(rows == columns, room, -np.inf)
        return lowest

    @cached_property
    def _entries(self) -> list[tuple[Integers, ...]]:
        """The rows and columns of Q's free entries, and of R's."""
        return [np.triu_indices(len(self.start.sigma)), np.nonzero(self.errors)]

    @cached_property
    def _splits(self) -> list[int]:
        return list(accumulate([*(len(rows) for rows, _ in self._entries), int(self._raters.sum())]))

    @cached_property
    def _raters(self) -> Mask:
        """The signals with an offset: raters after the first."""
        return np.array([bool(signal.rater) for signal in self.start.instruments.signals], dtype=bool)

    @cached_property
    def _scales(self) -> Mask:
        signals = self.start.instruments.signals
        return np.array([bool(each.rater) and each.measured.spec.scales for each in signals], dtype=bool)


def _moved(matrix: Floats, entries: tuple[Integers, ...], changes: Floats) -> Floats:
    moved = matrix.copy()
    moved[entries] = moved[entries[::-1]] = matrix[entries] + changes
    return moved


def _arms(dummies: Floats, weights: Floats, earlier: int) -> Features:
    """Tailoring presumes that treatment acts through X, so F differs by the treatment before."""
    arms = np.column_stack([1 - dummies.sum(axis=1), dummies])
    counts = arms[weights > 0].sum(axis=0)
    own = np.flatnonzero((counts >= _PATIENTS_PER_STATE * earlier) & (np.arange(len(counts)) != counts.argmax()))
    features = Features.of(np.column_stack([np.ones(len(arms)), arms[:, own]]), weights)
    in_dummies = np.eye(len(counts))
    in_dummies[1:, 0] = -1.0
    return Features(features.columns, np.column_stack([np.eye(len(counts))[0], in_dummies[:, own]]) @ features.basis)


def _covariates(design: StageDesign, z: Floats, weights: Floats, earlier: Sequence[Transition]) -> list[int]:
    """The stage's own, but for those that what came before determines."""
    if not design.joint.covariates:
        return []
    before = [*design.joint.regressors, *(at for each in earlier for at in each.covariates)]
    columns = z[:, [*before, *design.joint.covariates]]
    known = (weights > 0) & ~np.isnan(columns).any(axis=1)
    aliases = least_squares(columns[known], columns[known, :1], weights[known])[1]
    return [at for place, at in enumerate(design.joint.covariates, start=len(before)) if place not in aliases]


def _instruments(
    design: StageDesign, readings: Replicates | None, weights: Floats
) -> tuple[Instruments, Mask, Floats, list[Floats]]:
    """Rough values; the free entries of R and their floors; and each measurement's mean reading on its first scale."""
    signals = design.own_signals
    offsets, scales, errors, floors = np.zeros(len(signals)), np.ones(len(signals)), *np.zeros((2, len(signals)))
    if readings is None:
        return Instruments(signals, offsets, scales, np.diag(errors)), np.zeros((0, 0), dtype=bool), floors, []
    counts = readings.patterns.counts[readings.pattern] * (weights > 0)[:, None]
    first, estimated = (0.0, 1.0), np.zeros(len(signals), dtype=bool)
    for at, signal in enumerate(signals):
        spec, read, values = signal.measured.spec, counts[:, at] > 0, readings.means[:, at]
        if read.sum() < 2 or not (spread := float(values[read].std())):
            raise _refusal(design, at, f"{signal.name!r} is constant, or has no readings. Leave it out.")
        if not signal.rater:
            first = values[read].mean(), spread
        elif spec.scales:
            both = read & (counts[:, at - signal.rater] > 0)
            sign = np.cov(values[both], readings.means[both, at - signal.rater])[0, 1] if both.sum() > 1 else 1.0
            scales[at] = np.copysign(spread / first[1], sign)
        offsets[at] = values[read].mean() - scales[at] * first[0]
        if spec.error_sd is not None:
            errors[at] = spec.error_sd**2
        elif spec.raters:
            estimated[at] = not signal.exact
            errors[at], floors[at] = 0.3 * spread**2 * estimated[at], RATER_FLOOR * spread**2
        elif not (freedom := (counts[read, at] - 1).sum()):
            cause = f"no patient has two readings of {signal.name!r}, so its error is unknown. Give `error_sd`."
            raise _refusal(design, at, cause)
        elif (error := readings.within[read, at * (len(signals) + 1)].sum() / freedom) > (1e-7 * spread) ** 2:
            errors[at], estimated[at], floors[at] = error, True, 1e-3 * error

    # Two errors' covariance shows only where their measurements are read both on one occasion and on different ones.
    patterns, loading = readings.patterns, readings.patterns.loading
    shared, counted = (each[np.unique(readings.pattern[weights > 0])] for each in (patterns.shared, patterns.counts))
    totals = counted @ loading
    apart = loading @ (totals[:, :, None] * totals[:, None] > loading.T @ shared @ loading).any(axis=0) @ loading.T
    free = np.triu(shared.any(axis=0) & (apart > 0) & np.outer(errors > 0, errors > 0), 1) | np.diag(estimated)
    with np.errstate(invalid="ignore"):
        seen = (counts * (readings.means - offsets) / scales) @ loading / (counts @ loading)
    return Instruments(signals, offsets, scales, np.diag(errors)), free, floors, list(seen.T)


def _refusal(design: StageDesign, signal: int, cause: str) -> QregimeError:
    location = design.own_signals[signal].measured.location
    return QregimeError.at("not_estimable", location, f"At stage {design.number}, {cause}")
