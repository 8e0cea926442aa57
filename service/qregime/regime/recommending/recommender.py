"""Takes a patient through the stages in order. It works from the stored regime alone, one patient at a time."""

import math
from collections.abc import Sequence

import numpy as np

from qregime.regime.consistency import levels_of
from qregime.regime.design import StageDesign
from qregime.regime.document import Notice
from qregime.regime.errors import QregimeError, fault, refuse_any
from qregime.regime.limits import Limits
from qregime.regime.recommending.patient import History, Patient, PatientChecker
from qregime.regime.recommending.posterior import Posterior, StageCalibration, mean_of
from qregime.regime.recommending.recommendation import Calibrated, PendingStage, Recommendation, StageRecommendation
from qregime.regime.recommending.rule import Rule
from qregime.regime.results import FittedStage
from qregime.regime.spec import Spec

_UNCALIBRATED = Notice(
    code="uncalibrated",
    message="This model takes readings as exact, so its blips are biased and `probability_best` ignores reading error.",
)


class Recommender:
    def __init__(
        self,
        spec: Spec,
        stages: Sequence[FittedStage],
        designs: Sequence[StageDesign],
        limits: Limits,
        model_id: str | None,
    ) -> None:
        self._spec = spec
        self._designs = designs
        self._model_id = model_id
        self._checker = PatientChecker(spec, levels_of(spec, stages), limits)
        self._inputs = [stage.variables for stage in spec.stages]
        self._warnings = [_UNCALIBRATED] if spec.naive and spec.measurements else []
        pairs = list(zip(designs, stages, strict=True))
        self._rules = [
            Rule(spec, design, stage, designs[design.index - 1].treatments if design.index else ())
            for design, stage in pairs
        ]
        self._calibrations = [
            StageCalibration(design, stage.calibration) if stage.calibration else None for design, stage in pairs
        ]

    @np.errstate(all="ignore")
    def recommend(self, patient: Patient, root: str = "patient") -> Recommendation:
        """`root` is where the patient stands in the request, for the locations of errors."""
        history = self._checker.check(patient, root)
        values = history.values
        needs = [
            [name for name in names if name not in values and name not in history.readings] for names in self._inputs
        ]
        refuse_any(
            "invalid_patient", [fault(self._checker.location(name, root), "Stage 1 needs it.") for name in needs[0]]
        )

        stages, warnings = [], list(self._warnings)
        posteriors: tuple[Posterior, ...] = ()
        assumed: dict[str, str] = {}
        for design, rule, lacking in zip(self._designs, self._rules, needs, strict=True):
            if unseen := rule.unseen(values):
                warnings.append(unseen)
                needs = [[] for _ in needs]  # no further input would help
                break
            if lacking:
                break
            try:
                calibrated, posteriors = self._calibrate(design, history, posteriors)
                if not math.isfinite(sum([each.estimate for each in calibrated.values()])):
                    raise ArithmeticError
                best, options, remeasure = rule.apply(values, posteriors)
            except ArithmeticError:
                raise self._undefined(design, history, root) from None
            warnings += rule.extrapolations(values)
            stages.append(
                StageRecommendation(
                    stage=design.number,
                    treatment=options[best].treatment,
                    value=options[best].value,
                    options=options,
                    calibrated=calibrated,
                    remeasure=remeasure,
                    assumed_treatments=dict(assumed),
                )
            )
            if design.treatment not in values:
                values[design.treatment] = best
                assumed[design.treatment] = options[best].treatment

        pending = [
            PendingStage(stage=index + 1, needs=needs[index] or [name for names in needs[:index] for name in names])
            for index in range(len(stages), len(needs))
        ]
        return Recommendation(model_id=self._model_id, stages=stages, pending=pending, warnings=warnings)

    def _calibrate(
        self, design: StageDesign, history: History, posteriors: tuple[Posterior, ...]
    ) -> tuple[dict[str, Calibrated], tuple[Posterior, ...]]:
        """Put the stage's X̂ into the history's values."""
        calibration, calibrated = self._calibrations[design.index], {}
        if calibration is None:
            for name in self._spec.stages[design.index].measurements:
                present = [reading for reading in history.readings[name] if reading is not None]
                used = present[:1] if self._spec.calibration == "first" else present
                history.values[name] = mean_of(used)
                calibrated[name] = Calibrated(estimate=history.values[name], replicates=len(used))
            return calibrated, posteriors

        estimates, posterior = calibration.calibrate(history)
        for name, estimate, sd in zip(posterior.names, estimates, posterior.sds, strict=True):
            history.values[name], readings = estimate, history.readings[name]
            calibrated[name] = Calibrated(estimate=estimate, sd=sd, replicates=len(readings) - readings.count(None))
        return calibrated, (*posteriors, posterior)

    def _undefined(self, design: StageDesign, history: History, root: str) -> QregimeError:
        message = (
            f"Stage {design.number}'s model is undefined or overflows at this value. log needs a positive value, and "
            "sqrt one that is not negative."
        )
        values = dict.fromkeys(history.readings, np.nan) | history.values
        locations = [self._checker.location(name, root) for name in self._rules[design.index].culprits(values)]
        return QregimeError("invalid_patient", [fault(location, message) for location in locations or [root]])
