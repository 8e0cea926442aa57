"""One stage's decision rule, ready to apply to a calibrated history."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from qregime.regime.arrays import Values
from qregime.regime.design import StageDesign
from qregime.regime.document import Notice
from qregime.regime.errors import listed
from qregime.regime.estimation.inference import z_score
from qregime.regime.formulas.columns import variables_of
from qregime.regime.formulas.expectation import evaluate
from qregime.regime.linalg import dot, quadratic_form
from qregime.regime.recommending.posterior import Posterior
from qregime.regime.recommending.recommendation import Interval, Option, Remeasure
from qregime.regime.recommending.uncertainty import Spread, Uncertainty
from qregime.regime.results import FittedStage
from qregime.regime.spec import Spec

_LARGEST = 1e80  # squared, and times any stored covariance, it is still finite


class Rule:
    def __init__(self, spec: Spec, design: StageDesign, stage: FittedStage, earlier_treatments: Sequence[str]) -> None:
        self._design = design
        self._variables = stage.variables
        self._previous = spec.stages[design.index - 1].treatment.column if design.index else None
        self._untried = [stage.untried_after(earlier) for earlier in earlier_treatments]
        self._sign = spec.outcome.sign
        self._expected = spec.nonlinear == "expected"
        self._z = z_score(spec.bootstrap.confidence)
        self._beta = [each.estimate for each in stage.treatment_free]
        psi, blocks = stage.blip_arrays()
        self._psi: list[list[float]] = psi.tolist()
        self._variances = None if blocks is None else [blocks[arm, :, arm].tolist() for arm in range(len(psi))]
        covariance = np.zeros((psi.size, psi.size)) if blocks is None else blocks.reshape(psi.size, psi.size)
        self._uncertainty = Uncertainty(design.blip, self._sign * psi, covariance, expected=self._expected)
        self._spread = lru_cache(maxsize=512)(self._derive_spread)

    def apply(
        self, values: Values, posteriors: tuple[Posterior, ...]
    ) -> tuple[int, list[Option], dict[str, Remeasure]]:
        """The best treatment's code, the options, and the worth of more readings.

        Raises ArithmeticError where the model is undefined or overflows.
        """
        spread = self._spread(posteriors)
        covariance = spread.lookup() if self._expected else None
        terms = list(map(float, evaluate(self._design.blip, values, covariance)))
        baseline = float(dot(self._beta, evaluate(self._design.treatment_free, values, covariance)))
        blips = [0.0, *[dot(psi, terms) for psi in self._psi]]
        if not abs(baseline) + sum(map(abs, terms)) + sum(map(abs, blips)) < _LARGEST:
            raise ArithmeticError
        best = blips.index(max(blips) if self._sign > 0 else min(blips))
        probabilities, remeasure = self._uncertainty.assess(values, terms, spread, best)
        options = [
            Option(
                treatment=treatment,
                value=baseline + blips[code],
                blip=blips[code],
                interval=self._interval(code, blips[code], terms),
                probability_best=probabilities[code],
            )
            for code, treatment in enumerate(self._design.treatments)
        ]
        return best, options, remeasure

    def unseen(self, values: Values) -> Notice | None:
        """Why the stage cannot be answered, if it saw no patient with this one's level. That is not the base level."""
        for name, codes in self._design.unseen.items():
            if values.get(name) in codes:
                message = f"No patient with this {name!r} entered stage {self._design.number}, so it has no answer."
                return Notice(code="unseen_history", message=message)
        return None

    def extrapolations(self, values: Values) -> Iterator[Notice]:
        if self._previous and (untried := self._untried[values[self._previous]]):
            yield Notice(
                code="extrapolation",
                message=f"No patient was given {listed(untried)} at stage {self._design.number} after this patient's "
                f"{self._previous!r}, so the model has no evidence for that.",
            )
        for each in self._variables:
            if not each.minimum <= values[each.name] <= each.maximum:
                yield Notice(
                    code="extrapolation",
                    message=f"{each.name!r} is outside the range that stage {self._design.number} was fitted on "
                    f"({each.minimum:g} to {each.maximum:g}), so the model may not hold for this patient.",
                )

    def culprits(self, values: Values) -> list[str]:
        """The variables to blame when `apply` fails: those of undefined terms, else those out of range, else all."""
        columns = (*self._design.treatment_free, *self._design.blip)
        undefined = variables_of(column for column in columns if not abs(column(values)) < _LARGEST)
        outside = [each.name for each in self._variables if not each.minimum <= values[each.name] <= each.maximum]
        names = [each.name for each in self._variables]
        return [name for name in names if name in undefined] or outside or names

    def _interval(self, code: int, blip: float, terms: list[float]) -> Interval | None:
        if code == 0 or self._variances is None:
            return None
        margin = self._z * math.sqrt(quadratic_form(self._variances[code - 1], terms))
        return Interval(lower=blip - margin, upper=blip + margin)

    def _derive_spread(self, posteriors: tuple[Posterior, ...]) -> Spread:
        next_errors = posteriors[-1].next_errors if self._design.measured else {}
        return Spread.of(posteriors, variables_of(self._design.blip), next_errors)
