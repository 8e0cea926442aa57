"""Do the probabilities stated for new patients match what then happens to them?"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from qregime.library import fit
from qregime.regime.base.arrays import Floats
from qregime.regime.base.limits import UNLIMITED
from qregime.regime.model.stored import FittedRegime
from qregime.regime.recommending.recommendation import Recommendation, StageRecommendation
from qregime.regime.recommending.recommender import Recommender
from qregime.simulation.departures import readings, spec, stage_spec
from qregime.simulation.study import Observation, Setting, Study

_PATIENTS = 2000
_NEW_PATIENTS = 200


def _trial(
    blip: str, true_blips: Callable[[Floats], Sequence[Floats]], generator: np.random.Generator, resamples: int
) -> Iterator[Observation]:
    """New patients bring one reading and then a second. `true_blips` gives each treatment's, the reference's first."""
    x = generator.normal(size=_PATIENTS)
    blips = np.array(true_blips(x))
    a = generator.integers(len(blips), size=_PATIENTS)
    y = x + blips[a, np.arange(_PATIENTS)] + generator.normal(size=_PATIENTS)
    frame = pd.DataFrame({"a1": a, "y": y, **readings(generator, 1, x)})
    regime = fit(frame, spec(generator, resamples, stage_spec(1, f"x1 + {blip}", blip), nonlinear="expected"))

    x = generator.normal(size=_NEW_PATIENTS)
    best, changes, gains = [], [], []
    taken = np.transpose(list(readings(generator, 1, x).values())).tolist()
    befores, afters = (_advice(regime, [pair[:count] for pair in taken]) for count in (1, 2))
    for truth, before, after in zip(np.transpose(true_blips(x)), befores, afters, strict=True):
        chosen, revised = int(before.treatment), int(after.treatment)
        best.append((before.options[chosen].probability_best, chosen == truth.argmax()))
        changes.append((before.remeasure["x1"].probability_of_change, chosen != revised))
        gains.append((before.remeasure["x1"].expected_gain, truth[revised] - truth[chosen]))
    for name, pairs in (("probability_best", best), ("probability_of_change", changes), ("expected_gain", gains)):
        yield from by_quartile(name, pairs)


def by_quartile(name: str, pairs: Sequence[tuple[float, float]]) -> Iterator[Observation]:
    """From each patient's stated figure and what then happened."""
    ordered = np.array(sorted(pairs, key=lambda pair: pair[0]), dtype=float)
    for number, quartile in enumerate(np.array_split(ordered, 4), start=1):
        stated, observed = quartile.mean(axis=0)
        yield name, f"quartile {number}", "mean", stated
        yield name, f"quartile {number}", "bias", stated - observed


def _advice(regime: FittedRegime, patients: Sequence[list[float]]) -> list[StageRecommendation]:
    asked = (("patient", {"measurements": {"x1": each}}) for each in patients)
    return [
        Recommendation.model_validate(each).stages[0] for each in Recommender(regime, UNLIMITED).recommend_each(asked)
    ]


STUDIES = {
    "probabilities": Study(
        "Stated probabilities (mean), and by how much they exceed what was observed (bias)",
        [
            Setting("two treatments", partial(_trial, "x1", lambda x: [0 * x, 0.5 - x])),
            Setting("three treatments", partial(_trial, "x1", lambda x: [0 * x, -0.4 - x, -0.6 + x])),
            Setting("quadratic blip", partial(_trial, "I(x1 ^ 2)", lambda x: [0 * x, 1 - x**2])),
        ],
    )
}
