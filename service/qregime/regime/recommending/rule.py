"""One stage of a stored regime, applied to the histories of a few new patients at once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qregime.regime.base.arrays import Floats, Value, Values
from qregime.regime.base.document import Notice
from qregime.regime.base.errors import listed
from qregime.regime.base.linalg import times
from qregime.regime.formulas.columns import variables_of
from qregime.regime.learning.history import History
from qregime.regime.learning.q_function import QFunction
from qregime.regime.model.parts import FittedStage
from qregime.regime.recommending.recommendation import Interval, Option, Remeasure
from qregime.regime.recommending.uncertainty import Assessor
from qregime.regime.spec.expansion import StageDesign

_LARGEST = 1e80  # squared, and times any stored covariance, it is still finite


@dataclass(slots=True)
class Choice:
    best: int
    options: list[Option]
    remeasure: dict[str, Remeasure]


class Rule:
    def __init__(self, design: StageDesign, stage: FittedStage) -> None:
        self._design = design
        self._q = QFunction.of(design, stage)
        self._variables = stage.variables
        self._ranges = np.reshape([[each.minimum, each.maximum] for each in stage.variables], (-1, 2)).T[:, :, None]
        self._previous = design.spec.stages[design.index - 1].treatment.column if design.index else None
        self._untried = [stage.untried_after(earlier) for earlier in design.earlier_treatments]
        self._sign = design.spec.outcome.sign
        self._z = design.spec.bootstrap.z
        psi, blocks = stage.blip_arrays()
        self._variances = None if blocks is None else np.hstack([blocks[arm, :, arm] for arm in range(len(psi))])
        covariance = np.zeros((psi.size, psi.size)) if blocks is None else blocks.reshape(psi.size, psi.size)
        self._assessor = Assessor(design, self._sign * self._q.psi[:, :, 0], covariance)

    def apply(self, history: History, errors: Floats) -> Iterator[Choice | None]:
        """For each patient; None where the model is undefined or overflows. `errors` are `Calibrator.next_errors`."""
        blips = self._q.blips(history)[:, 0]
        values, best = self._q.baselines(history) + blips, (self._sign * blips).argmax(axis=1)
        doubt = self._assessor.assess(history, best, errors)
        numbers = (values, blips, self.margins(history), doubt.probability_best)
        worths = (doubt.probability_of_change, doubt.expected_gain)
        defined = np.abs(np.concatenate([history.blip, *numbers, *worths], axis=1)).max(axis=1) < _LARGEST
        rows = zip(*[each.tolist() for each in (defined, best, *numbers, *worths, errors < np.inf)], strict=True)
        labels, intervals = self._design.treatments, self._variances is not None
        for usable, choice, value, blip, margin, chance, change, gain, readable in rows:
            options = [
                Option(
                    treatment=label,
                    value=value[at],
                    blip=blip[at],
                    interval=Interval(blip[at] - margin[at], blip[at] + margin[at]) if at and intervals else None,
                    probability_best=chance[at],
                )
                for at, label in enumerate(labels)
            ]
            remeasure = {
                name: Remeasure(change[at], gain[at]) for at, name in enumerate(self._assessor.readable) if readable[at]
            }
            yield Choice(choice, options, remeasure) if usable else None

    def margins(self, history: History) -> Floats:
        """z √(h' Cov(ψ_a) h), for h the blip's terms at X̂: (patients, treatments)."""
        margins = np.zeros((history.patients, len(self._design.treatments)))
        if self._variances is not None:
            terms = np.ascontiguousarray(history.blip)
            variances = np.matvec(times(terms, self._variances).reshape(len(terms), -1, terms.shape[1]), terms)
            margins[:, 1:] = self._z * np.sqrt(np.maximum(variances, 0.0))
        return margins

    def unseen(self, values: Values) -> Notice | None:
        """Why the stage cannot be answered, if it saw no patient with this one's level. That is not the base level."""
        for name, codes in self._design.unseen.items():
            if values.get(name) in codes:
                message = f"No patient with this {name!r} entered stage {self._design.number}, so it has no answer."
                return Notice(code="unseen_history", message=message)
        return None

    def extrapolations(self, history: History) -> Iterator[tuple[int, Notice]]:
        """Each with the position of its patient."""
        if self._previous and any(self._untried):
            for patient, earlier in enumerate(history.values[self._previous].tolist()):
                if untried := self._untried[int(earlier)]:
                    message = (
                        f"No patient was given {listed(untried)} at stage {self._design.number} after this patient's "
                        f"{self._previous!r}, so the model has no evidence for that."
                    )
                    yield patient, Notice(code="extrapolation", message=message)
        for at, patient in zip(*self._outside(history).nonzero(), strict=True):
            each = self._variables[at]
            message = (
                f"{each.name!r} is outside the range that stage {self._design.number} was fitted on "
                f"({each.minimum:g} to {each.maximum:g}), so the model may not hold for this patient."
            )
            yield patient, Notice(code="extrapolation", message=message)

    def culprits(self, history: History, patient: int) -> list[str]:
        """The variables to blame where `apply` fails: those of undefined terms, else those out of range, else all."""
        terms = zip(
            (*self._design.treatment_free, *self._design.blip),
            (*history.treatment_free[patient], *history.blip[patient]),
            strict=True,
        )
        undefined = variables_of(column for column, value in terms if not abs(value) < _LARGEST)
        names = [each.name for each in self._variables]
        outside = [name for name, out in zip(names, self._outside(history)[:, patient], strict=True) if out]
        return [name for name in names if name in undefined] or outside or names

    def _outside(self, history: History) -> Value:
        """(variables, patients)."""
        values = np.array([history.values[each.name] for each in self._variables]).reshape(-1, history.patients)
        return ~((self._ranges[0] <= values) & (values <= self._ranges[1]))
