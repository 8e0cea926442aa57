"""Each patient's doubly robust score under each regime, and what their means say."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qregime.regime.base.arrays import Floats, Integers, Rows
from qregime.regime.base.errors import QregimeError, in_rows
from qregime.regime.evaluation.chances import FLOOR, Chances
from qregime.regime.learning.fixed_regimes import FixedRegimes, Step
from qregime.regime.learning.history import History
from qregime.regime.learning.patients import OUTCOME, ROW, Patients
from qregime.regime.learning.q_function import QFunction
from qregime.regime.model.parts import Comparison, Estimate
from qregime.regime.spec.expansion import StageDesign


@dataclass(frozen=True)
class Decisions:
    """What each regime would give those who had a choice at a stage, and expects of it.

    The regimes are the learned one, then the stage's `FixedRegimes.steps`.
    """

    rows: Rows
    history: History
    treatments: Integers
    """d: (patients, regimes)."""
    values: Floats
    """V = Q(h, d): (patients, regimes)."""

    @classmethod
    def of(cls, rows: Rows, history: History, rule: QFunction, q: QFunction, steps: Sequence[Step]) -> "Decisions":
        """`rule` makes the learned regime's decisions, and `q` values every regime's."""
        given, first = history.received.argmax(axis=1), 0 if history.open is None else history.open.argmax(axis=1)
        treatments = np.empty((history.patients, 1 + len(steps)), dtype=np.int64, order="F")
        treatments[:, 0] = rule.merits(history).argmax(axis=1)
        for column, (treatment, _) in zip(treatments.T[1:], steps, strict=True):
            is_open = history.open is None or history.open[:, treatment or 0]
            column[:] = given if treatment is None else np.where(is_open, treatment, first)
        thens = [0, *(step.then for step in steps)]
        values = q.link.mean(
            q.baselines(history)[:, thens] + q.blips(history)[np.arange(history.patients)[:, None], thens, treatments]
        )
        if not (defined := np.isfinite(values).all(axis=1)).all():
            message = f"A term is undefined or overflows in {in_rows(map(int, history.values[ROW][~defined]))}."
            raise QregimeError.at("not_estimable", history.design.location, message)
        return cls(rows, history, treatments, values)


def scores(
    patients: Patients, decisions: Sequence[Decisions], chances: Sequence[Chances], fixed: FixedRegimes
) -> Floats:
    """φ = V₁ + r₁(V₂ − V₁) + r₁r₂(Y − V₂), and so on: (patients, regimes), the learned, the observed, then the fixed.

    r_t = 1{A_t = d_t} / π_t × 1{followed on} / its chance. For the care observed, the first ratio is 1. It is 1 for a
    patient with a single option too, whose V stays what it was. V is Y for one who has left.
    """
    outcome = np.nan_to_num(patients.values[OUTCOME])[:, None]
    columns = fixed.columns()
    # Where a first stage has no V for a patient, any constant would do.
    phi = np.full((len(patients), len(columns[0])), np.nanmean(patients.values[OUTCOME]))
    value, ratio, differs = phi.copy(), np.ones(phi.shape), np.zeros(phi.shape[1], dtype=bool)
    for stage, chance, own in zip(decisions, chances, columns, strict=True):
        entered, before = patients.entered(stage.history.design)[:, None], value
        value = np.where(entered, before, outcome)
        value[stage.rows] = stage.values[:, own]
        phi += ratio * (value - before)

        treatments, given = stage.treatments[:, own], stage.history.received.argmax(axis=1)[:, None]
        followed = (treatments == given) / np.maximum(
            np.take_along_axis(chance.propensities[stage.rows], given, axis=1), FLOOR
        )
        followed[:, 1] = 1.0
        on_path = (ratio[stage.rows] > 0) | (ratio[stage.rows, :1] > 0)
        differs |= ((treatments != treatments[:, :1]) & on_path).any(axis=0)
        ratio[stage.rows] *= followed
        ratio *= chance.staying[:, None]
    phi += ratio * (outcome - value)
    differs[1] = True
    # A fixed regime that decides as the learned one does is the same regime, however their V were rounded.
    return np.where(differs, phi, phi[:, :1])


def mean_scores(phi: Floats, weights: Floats, clusters: Integers | None) -> tuple[Floats, Floats]:
    """The weighted means of the learned regime's φ, the others', and its gains over them; and their variances."""
    return weighted_means(np.hstack([phi, phi[:, :1] - phi[:, 1:]]), weights, clusters)


def weighted_means(table: Floats, weights: Floats, clusters: Integers | None) -> tuple[Floats, Floats]:
    """Of each column, with Var = G / (G − 1) · Σ_g (Σ_{i in g} w_i (x_i − mean))² / (Σ w)² over G units."""
    shares = weights / weights.sum()
    means = shares @ table
    parts = (table - means) * shares[:, None]
    if clusters is not None:
        groups = np.unique(clusters, return_inverse=True)[1]
        parts = np.array([np.bincount(groups, column) for column in parts.T]).T
    return means, (parts**2).sum(axis=0) * len(parts) / (len(parts) - 1)


def over_repeats(splits: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """estimate = mean(est_s), and variance = mean(SE_s² + (est_s − estimate)²), over the splits s."""
    means, variances = np.array(splits).swapaxes(0, 1)
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)


def comparisons(
    means: Floats, variances: Floats, z: float, fixed: FixedRegimes, designs: Sequence[StageDesign]
) -> tuple[Estimate, tuple[Comparison, ...]]:
    """From what `mean_scores` gives: the learned regime's value, and it against each other regime."""
    value, *rest = (
        Estimate(estimate=mean, se=se, lower=mean - z * se, upper=mean + z * se)
        for mean, se in zip(means.tolist(), np.sqrt(variances).tolist(), strict=True)
    )
    rows = zip([None, *fixed.labels(designs)], rest, rest[len(rest) // 2 :], strict=False)
    bounds = designs[0].spec.outcome.bounds
    return value.within(*bounds), tuple(Comparison.of(*each, bounds) for each in rows)
