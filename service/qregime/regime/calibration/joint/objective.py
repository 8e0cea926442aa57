"""The joint model's mean log likelihood, as a function of one vector θ that is 0 at the start."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from qregime.regime.base.arrays import Floats
from qregime.regime.calibration.joint.filtering import Transition
from qregime.regime.calibration.joint.likelihood import log_likelihood
from qregime.regime.calibration.joint.parameters import Parameters
from qregime.regime.calibration.readings import Readings
from qregime.regime.spec.signals import occasion_groups

_TILE = 2048  # patients at a time, so that their arrays stay in the processor's cache
_NUDGE = 1e-6  # forward differences then err by about as much


@dataclass(frozen=True)
class Objective:
    """An *entry* is a parameter as one patient has it. Each block of θ is (its features, its entries)."""

    stages: Sequence[Parameters]
    readings: Sequence[Readings]
    z: Floats
    shares: Floats
    """The patients' weights, which add up to 1."""
    units: Floats
    """(entries,): what a 1 in θ stands for."""

    @classmethod
    def of(cls, stages: Sequence[Parameters], readings: Sequence[Readings], z: Floats, weights: Floats) -> "Objective":
        """In units that give each entry's score a spread of 1 at the start, whatever the readings' own units are."""
        plain = cls(stages, readings, z, weights / weights.sum(), np.ones(sum(len(each.kinds) for each in stages)))
        spread = np.sqrt(plain.evaluate(np.zeros(plain.size))[1] ** 2 @ plain.shares)
        return replace(plain, units=1 / np.where(spread > 0, spread, 1.0))

    @cached_property
    def size(self) -> int:
        return len(self.entries)

    @cached_property
    def entries(self) -> list[int]:
        """For each place in θ, its entry."""
        return [
            at for _, entries, features in self._blocks for _ in features.T for at in range(entries.start, entries.stop)
        ]

    @cached_property
    def lowest(self) -> Floats:
        lowest = np.full(self.size, -np.inf)
        for stage, (places, entries, _) in zip(self.stages, self._blocks[2::3], strict=True):
            lowest[places] = stage.lowest() / self.units[entries]
        return lowest

    def transitions(self, theta: Floats) -> list[Transition]:
        """Raises `LinAlgError` unless every Q and R is a covariance matrix."""
        return [self._transition(theta, stage) for stage in range(len(self.stages))]

    def _transition(self, theta: Floats, stage: int) -> Transition:
        blocks = self._blocks[3 * stage : 3 * stage + 3]
        transition = self.stages[stage].transition(
            *(
                theta[at].reshape(len(features.T), own.stop - own.start) * self.units[own]
                for at, own, features in blocks
            )
        )
        np.linalg.cholesky(transition.sigma)
        errors = transition.instruments.sigma_ee
        for together in occasion_groups(transition.instruments.signals):
            np.linalg.cholesky((errors + np.diag(errors.diagonal() == 0))[together][:, together])
        return transition

    def evaluate(self, theta: Floats) -> tuple[float, Floats]:
        """The mean log likelihood, and each patient's (entries, patients) scores."""
        transitions, total, scores = self.transitions(theta), 0.0, np.empty((len(self.units), len(self.z)))
        for tile in self._tiles():
            values, scores[:, tile] = self._scores(transitions, tile)
            total += float(values @ self.shares[tile])
        return total, scores

    def gradient(self, scores: Floats, shares: Floats, tile: slice = slice(None)) -> Floats:
        """Σ share · features ⊗ scores, in the order of θ."""
        weighted = scores * shares
        return np.concatenate([(weighted[own] @ features[tile]).T.ravel() for _, own, features in self._blocks])

    def information(self, theta: Floats, scores: Floats) -> Floats:
        """The observed information, −∂² of the mean log likelihood, from differences of the `scores` at θ.

        The expected information would be wrong where readings decide which others are taken. To nudge an entry for
        everyone tells how each patient's scores follow it, so one pass serves all its features.
        """
        information, transitions = np.zeros((self.size, self.size)), self.transitions(theta)
        for block, (places, entries, features) in enumerate(self._blocks):
            count, nudged = entries.stop - entries.start, transitions.copy()
            for place in range(places.start, places.start + count):
                nudged[block // 3] = self._transition(theta + _NUDGE * (np.arange(self.size) == place), block // 3)
                for tile in self._tiles():
                    changes = (scores[:, tile] - self._scores(nudged, tile)[1]) * (self.shares[tile] / _NUDGE)
                    for others, own, theirs in self._blocks:
                        if others.start < others.stop <= places.stop:  # the rest follows by symmetry
                            crossed = _crossed(features[tile], theirs[tile], changes[own])
                            information[place : places.stop : count, others] += crossed
        return np.tril(information) + np.tril(information, -1).T

    def _scores(self, transitions: Sequence[Transition], tile: slice) -> tuple[Floats, Floats]:
        values, scores = log_likelihood(
            transitions, [Readings.take(each, tile) for each in self.readings], self.z[tile]
        )
        blocks = (block for stage, own in zip(self.stages, scores, strict=True) for block in stage.flat(own))
        return values, np.concatenate(list(blocks)) * self.units[:, None]

    def _tiles(self) -> Iterator[slice]:
        return (slice(start, start + _TILE) for start in range(0, len(self.z), _TILE))

    @cached_property
    def _blocks(self) -> list[tuple[slice, slice, Floats]]:
        """Each block's places in θ, its entries, and its (patients, features)."""
        shapes = [shape for each in self.stages for shape in each.shapes]
        places = pairwise(accumulate((rows * columns for rows, columns in shapes), initial=0))
        entries = pairwise(accumulate((columns for _, columns in shapes), initial=0))
        features = (np.asfortranarray(columns) for each in self.stages for columns in each.features)
        return [(slice(*at), slice(*own), each) for at, own, each in zip(places, entries, features, strict=True)]


def _crossed(first: Floats, second: Floats, changes: Floats) -> Floats:
    """Σ first ⊗ second ⊗ changes over the patients: (first's features, second's features × entries)."""
    products = (first.T[:, None] * changes).reshape(-1, len(first)) @ second
    return products.reshape(len(first.T), len(changes), -1).swapaxes(1, 2).reshape(len(first.T), -1)
