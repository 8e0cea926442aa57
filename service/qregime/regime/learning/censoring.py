"""Weights that let the patients who were followed on stand for those like them who were censored."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qregime.regime.base.arrays import Floats, Mask, rows_of
from qregime.regime.base.cox import Cox
from qregime.regime.base.errors import QregimeError, in_rows
from qregime.regime.cohort import CENSORED, FOLLOWED, arrival_key
from qregime.regime.learning.patients import ROW, Patients, censoring_key
from qregime.regime.spec.expansion import StageDesign

_LEAST_CHANCE = 1e-6


@dataclass(frozen=True)
class Censoring:
    """G(t) is a patient's chance of not being censored by t. Without `survival` it is 1. Each array is (patients,)."""

    complete: Floats
    """1{their event or the horizon was seen} / G(Y−)."""
    arrived: Sequence[Floats]
    """By stage: 1{they came to its decision} / G(that time−)."""
    gamma: Floats
    """The log hazard ratios."""


def fit_censoring(patients: Patients, designs: Sequence[StageDesign], weights: Floats) -> Censoring:
    """G(t) = exp(−Λ(t) · exp(γ'·censoring(h))), by Cox's model. An event comes before a censoring at the same time."""
    ones = np.ones(len(patients))
    if designs[0].spec.outcome.type != "survival":
        return Censoring(ones, [ones] * len(designs), np.empty(0))
    rows = rows_of(patients.came_to(designs[0]))
    values = patients.take(rows).values
    followed, censored = values[FOLLOWED], values[CENSORED] == 1
    columns = np.reshape([values[censoring_key(each)] for each in designs[0].censoring], (-1, len(followed))).T
    if not np.isfinite(columns.sum()):
        where = in_rows(map(int, values[ROW][~np.isfinite(columns).all(axis=1)]))
        raise QregimeError.at("not_estimable", "spec.outcome.censoring", f"A term is undefined in {where}.")
    cox = Cox.fit(columns, followed, censored, weights[rows])

    def ratios(times: Floats, seen: Mask) -> Floats:
        everyone = np.zeros(len(patients))
        everyone[rows] = seen / np.maximum(cox.before(times), _LEAST_CHANCE)
        return everyone

    arrivals = (values[arrival_key(design.index)] for design in designs[1:])
    return Censoring(
        ratios(followed, ~censored), [ones, *(ratios(each, ~np.isnan(each)) for each in arrivals)], cox.gamma
    )
