"""Takes patients through the stages in order. It works from the stored regime alone."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from qregime.regime.base.arrays import Floats, Values
from qregime.regime.base.document import Notice
from qregime.regime.base.errors import QregimeError, fault, validate
from qregime.regime.base.limits import Limits
from qregime.regime.base.linalg import FEW_PATIENTS
from qregime.regime.calibration.readings import Readings
from qregime.regime.formulas.columns import indicators
from qregime.regime.learning.history import History
from qregime.regime.model.consistency import levels_of
from qregime.regime.model.stored import FittedRegime, designs_of
from qregime.regime.recommending.calibrating import Calibrator
from qregime.regime.recommending.patient import Inputs, Patient, PatientChecker
from qregime.regime.recommending.recommendation import PendingStage, Recommendation, StageRecommendation
from qregime.regime.recommending.rule import Rule
from qregime.regime.spec.expansion import StageDesign

_UNCALIBRATED = Notice(
    code="uncalibrated",
    message="This model takes readings as exact, so its blips are biased and `probability_best` ignores reading error.",
)


@dataclass(slots=True)
class _Case:
    """One patient on their way through the stages."""

    root: str
    inputs: Inputs
    needs: list[list[str]]
    warnings: list[Notice]
    stages: list[StageRecommendation] = field(default_factory=list)
    assumed: dict[str, str] = field(default_factory=dict)
    error: QregimeError | None = None


class Recommender:
    def __init__(self, regime: FittedRegime, limits: Limits, model_id: str | None = None) -> None:
        spec, levels = regime.spec, levels_of(regime.spec, regime.stages)
        self._model_id = model_id
        self._designs = designs_of(regime)
        self._checker = PatientChecker(spec, levels, limits)
        self._variables = [stage.variables for stage in spec.stages]
        self._indicators = {name: [each.key for each in indicators(name, levels)] for name in levels}
        self._warnings = [_UNCALIBRATED] if spec.naive and spec.measurements else []
        pairs = list(zip(self._designs, regime.stages, strict=True))
        self._calibrators = [Calibrator(design, stage.calibration) for design, stage in pairs]
        self._rules = [Rule(design, stage) for design, stage in pairs]

    def recommend(self, patient: object) -> Recommendation:
        [answer] = self.recommend_each([("patient", patient)])
        if isinstance(answer, QregimeError):
            raise answer
        return answer

    def recommend_each(self, patients: Iterable[tuple[str, object]]) -> Iterator[Recommendation | QregimeError]:
        """Each `Patient`, or its fields, comes with where it stands in the request, for the locations of errors."""
        patients = iter(patients)
        while cases := [self._open(*each) for each in islice(patients, FEW_PATIENTS)]:
            self._answer([case for case in cases if isinstance(case, _Case)])
            yield from (case.error or self._close(case) if isinstance(case, _Case) else case for case in cases)

    def _open(self, root: str, patient: object) -> _Case | QregimeError:
        try:
            inputs = self._checker.check(validate(Patient, patient, "invalid_request", root), root)
        except QregimeError as error:
            return error
        values, readings = inputs.values, inputs.readings
        needs = [[name for name in names if name not in values and name not in readings] for names in self._variables]
        if needs[0]:
            return self._refusal(root, needs[0], "Stage 1 needs it.")
        return _Case(root, inputs, needs, list(self._warnings))

    @np.errstate(all="ignore")
    def _answer(self, cases: list[_Case]) -> None:
        values: Values = {}
        readings: dict[int, Readings] = {}
        for design, calibrator in zip(self._designs, self._calibrators, strict=True):
            entering = [at for at, case in enumerate(cases) if self._enters(case, design)]
            if not entering:
                return
            if len(entering) < len(cases):
                cases, rows = [cases[at] for at in entering], np.array(entering)
                values = {key: value[rows] for key, value in values.items()}
                readings = {stage: each.take(rows) for stage, each in readings.items()}
            inputs = [case.inputs for case in cases]
            values |= self._tabulate(design, inputs)
            raw = calibrator.tabulate(inputs)
            if own := calibrator.summarise(raw):
                readings[design.index] = own
            values |= calibrator.calibrate(raw, readings, values, len(cases))
            self._decide(cases, History(design, values, len(cases)), calibrator.next_errors(raw, len(cases)))

    def _enters(self, case: _Case, design: StageDesign) -> bool:
        if not case.error and (unseen := self._rules[design.index].unseen(case.inputs.values)):
            case.warnings.append(unseen)
            case.needs = [[] for _ in case.needs]  # no further input would help
            return False
        return not case.error and not case.needs[design.index]

    def _tabulate(self, design: StageDesign, patients: Sequence[Inputs]) -> Values:
        """The error-free variables that a stage adds to the history, and the indicators of their levels."""
        stages = design.spec.stages
        names = [*stages[design.index].covariates, *stages[design.index].factors]
        names += [stages[design.index - 1].treatment.column] if design.index else []
        table = np.array([[patient.values[name] for patient in patients] for name in names], dtype=np.float64)
        values = dict(zip(names, table, strict=True))
        for name in names:
            if keys := self._indicators.get(name):
                values |= zip(keys, (np.arange(len(keys))[:, None] == values[name]) * 1.0, strict=True)
        return values

    def _decide(self, cases: Sequence[_Case], history: History, next_errors: Floats) -> None:
        design, rule = history.design, self._rules[history.design.index]
        calibrations = self._calibrators[design.index].describe(history.values, [case.inputs for case in cases])
        answers = zip(cases, calibrations, rule.apply(history, next_errors), strict=True)
        for at, (case, calibrated, choice) in enumerate(answers):
            if calibrated is None or choice is None:
                message = (
                    f"Stage {design.number}'s model is undefined or overflows at this value. log needs a positive "
                    "value, and sqrt one that is not negative."
                )
                case.error = self._refusal(case.root, rule.culprits(history, at), message)
                continue
            best = choice.options[choice.best]
            case.stages.append(
                StageRecommendation(
                    stage=design.number,
                    treatment=best.treatment,
                    value=best.value,
                    options=choice.options,
                    calibrated=calibrated,
                    remeasure=choice.remeasure,
                    assumed_treatments=dict(case.assumed),
                )
            )
            if design.treatment not in case.inputs.values:
                case.inputs.values[design.treatment], case.assumed[design.treatment] = choice.best, best.treatment
        for at, notice in rule.extrapolations(history):
            cases[at].warnings.append(notice)

    def _close(self, case: _Case) -> Recommendation:
        needs = case.needs
        pending = [
            PendingStage(stage=index + 1, needs=needs[index] or [name for names in needs[:index] for name in names])
            for index in range(len(case.stages), len(needs))
        ]
        return Recommendation(model_id=self._model_id, stages=case.stages, pending=pending, warnings=case.warnings)

    def _refusal(self, root: str, names: Sequence[str], message: str) -> QregimeError:
        locations = [self._checker.location(name, root) for name in names] or [root]
        return QregimeError("invalid_patient", [fault(location, message) for location in locations])
