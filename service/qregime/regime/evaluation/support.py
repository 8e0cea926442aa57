"""What an evaluation rests on: who followed the regime, how the propensities overlap, and what weighting balanced."""

from collections.abc import Iterator, Sequence

import numpy as np

from qregime.regime.base.arrays import Floats, Integers
from qregime.regime.evaluation.chances import Chances
from qregime.regime.formulas.columns import variables_of
from qregime.regime.learning.history import History
from qregime.regime.learning.induction import StageFit
from qregime.regime.learning.patients import Patients
from qregime.regime.learning.propensity import balancing_weights
from qregime.regime.model.evaluation import Balance, Support

_BINS = 20
_UNLIKELY = 0.1  # of the chance that an option would have if all that are open were equally likely


def support(
    patients: Patients,
    decisions: Sequence[tuple[History, Integers]],
    chances: Sequence[Chances],
    fits: Sequence[StageFit] = (),
) -> tuple[Support, ...]:
    """`decisions` has, for each stage, those who had a choice and what the regime gives them."""
    stages, faithful = [], np.ones(len(patients), dtype=bool)
    for index, ((history, advised), chance) in enumerate(zip(decisions, chances, strict=True)):
        chose, everyone = patients.chose(history.design), np.arange(history.patients)
        followed, propensities = history.received[everyone, advised], chance.propensities[chose]
        faithful[chose] &= followed
        options = len(history.design.treatments) if history.open is None else history.open.sum(axis=1)
        least = history.where_open(propensities, 1.0).min(axis=1)
        bins = np.minimum((propensities[everyone, advised] * _BINS).astype(np.int64), _BINS - 1)
        stages.append(
            Support(
                stage=history.design.number,
                patients=history.patients,
                followed=followed.sum(),
                followed_throughout=faithful[chose].sum(),
                without_overlap=(least < _UNLIKELY / options).sum(),
                propensities_followed=np.bincount(bins[followed], minlength=_BINS).tolist(),
                propensities_others=np.bincount(bins[~followed], minlength=_BINS).tolist(),
                balance=tuple(balance(fits[index], patients.weights[chose])) if fits else (),
            )
        )
    return tuple(stages)


def balance(fit: StageFit, weights: Floats) -> Iterator[Balance]:
    """For dWOLS, each term's largest standardised difference between an arm and the others to whom it was open."""
    if fit.propensity is None:
        return
    history, design = fit.history, fit.history.design
    terms = {each.name: each for each in (*design.propensity, *design.treatment_free) if variables_of([each])}
    if not terms:
        return
    columns = history.matrix(list(terms.values()))
    spread = np.sqrt(np.average((columns - np.average(columns, 0, weights)) ** 2, 0, weights))
    arms = [
        (given, offered & ~given)
        for given, offered in zip(
            history.received.T, history.where_open(np.ones(history.received.shape), 0).T > 0, strict=True
        )
    ]

    def largest(weights: Floats) -> list[float]:
        gaps = [
            np.average(columns[given], 0, weights[given]) - np.average(columns[others], 0, weights[others])
            for given, others in arms
            if given.any() and others.any()
        ]
        return [*(np.abs(gaps).max(axis=0) / np.maximum(spread, 1e-100)).tolist()]

    after = largest(weights * balancing_weights(history, fit.propensity))
    yield from (
        Balance(term=term, before=before, after=left)
        for term, before, left in zip(terms, largest(weights), after, strict=True)
    )
