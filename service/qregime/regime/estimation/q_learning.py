"""Backward Q-learning on calibrated histories: the one estimator.

It fits a block of resamples at once; the data itself is a block of one whose counts are all 1. Arrays are
(resamples, columns, rows) unless said otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qregime.regime.arrays import Counts, Floats, Mask, Value, Values
from qregime.regime.calibration.calibrator import Calibrator
from qregime.regime.calibration.predictor import Predictor
from qregime.regime.cohort import Cohort
from qregime.regime.design import StageDesign, stage_designs
from qregime.regime.errors import QregimeError, in_rows
from qregime.regime.estimation.fixed_regimes import FixedRegimes
from qregime.regime.estimation.propensity import fit_logistic
from qregime.regime.estimation.sample import OUTCOME, Sample, pattern_key
from qregime.regime.estimation.weights import PatientWeights, Weights
from qregime.regime.formulas.columns import Column
from qregime.regime.formulas.expectation import count_nodes, evaluate
from qregime.regime.linalg import Whitening, solve
from qregime.regime.plan import Plan

_LARGEST = 1e100  # squares of it can still be summed


@dataclass(frozen=True)
class Propensity:
    whitening: Whitening
    whitened_coefficients: Floats
    weights: Floats
    """dWOLS's |A - π|."""

    @property
    def coefficients(self) -> Floats:
        return self.whitened_coefficients @ self.whitening.with_intercept


@dataclass(frozen=True)
class StageFit:
    """One stage of the learned regime."""

    coefficients: Floats
    """(resamples, terms): β, then ψ for each treatment but the reference."""
    values: Values
    """The history, with each measurement calibrated."""
    predictor: Predictor | None
    propensity: Propensity | None
    whitening: Whitening
    regressors: Floats
    blip_columns: Floats
    blips: Floats
    treatment_free_total: Floats
    """(resamples,): the treatment-free part, summed over patients."""
    response: Floats
    """The weighted pseudo-outcome that was regressed on."""


@dataclass(frozen=True)
class Fit:
    stages: tuple[StageFit, ...]
    value: Floats
    """(resamples,): the mean of the first stage's best Q."""
    regime_values: Floats
    """(resamples, regimes): the mean outcome under the learned regime, the care observed, and each fixed regime."""
    valid: Mask


class Estimator:
    def __init__(self, cohort: Cohort, plan: Plan) -> None:
        self.spec = plan.spec
        self.unseen_levels = [cohort.unseen_levels(stage.treatment.column) for stage in plan.spec.stages]
        self.designs = stage_designs(plan, cohort.levels, self.unseen_levels)
        _check_size(len(cohort), self.designs, plan)
        self.sample = Sample.of(cohort, self.spec, self.designs)
        self.fixed_regimes = FixedRegimes.of(self.designs, self.sample)
        self.calibrators = {
            design.index: Calibrator(
                design,
                self.sample.readings_at(design),
                self.sample.patients.at(design),
                self.sample.shared[design.index],
            )
            for design in self.designs
            if design.measured
        }

    @property
    def once(self) -> Counts:
        """The counts of the data itself."""
        return np.ones((1, len(self.sample)), dtype=np.uint8)

    def fit_data(self) -> Fit:
        """The point estimate. Raises a `QregimeError` that says why, if there is none."""
        return self.fit(PatientWeights(self.once, self.sample.patients), None)

    def fit(self, weights: Weights, guide: Fit | None, *, calibrate: bool = True) -> Fit:
        """Resamples take their whitening from the point estimate, the `guide`, and are marked invalid if they fail."""
        return _Induction(self, weights, guide).run(calibrate=calibrate)


class _Induction:
    """One pass from the last stage to the first."""

    def __init__(self, estimator: Estimator, weights: Weights, guide: Fit | None) -> None:
        self._estimator = estimator
        self._spec = estimator.spec
        self._weights = weights
        self._guide = guide
        self._resamples = len(weights.counts)
        self._valid = np.ones(self._resamples, dtype=bool)
        self._predictors: dict[int, Predictor] = {}

    def run(self, *, calibrate: bool) -> Fit:
        histories = self._calibrated_histories(calibrate)
        rows, sign = self._weights.rows, self._spec.outcome.sign
        outcome = self._weights.weigh(np.tile(rows.values[OUTCOME], (self._resamples, 1, 1)))
        pseudo_outcomes = outcome
        stages: list[StageFit] = []
        for design in reversed(self._estimator.designs):
            entered = rows.entered[design.index]
            stage, baselines, blips = self._regress(design, histories[design.index], pseudo_outcomes[..., :entered])
            stages.insert(0, stage)
            best = sign * self._weights.weigh_best(sign * stage.blips)[:, 0]
            steps = self._estimator.fixed_regimes.steps(design.index)
            pseudo_outcomes = np.empty((self._resamples, 1 + len(steps), rows.entered[0]))
            pseudo_outcomes[..., entered:] = outcome[..., entered:]  # those who left keep their observed outcome
            np.add(baselines[:, 0], best, out=pseudo_outcomes[:, 0, :entered])
            for at, (treatment, then) in enumerate(steps, start=1):
                blip = blips[:, then, treatment - 1] if treatment else 0.0
                np.add(baselines[:, then], blip, out=pseudo_outcomes[:, at, :entered])

        patients = self._weights.counts[0].sum(dtype=np.float64)
        means = pseudo_outcomes.sum(axis=2) / patients
        return Fit(
            stages=tuple(stages),
            value=(stages[0].treatment_free_total + best.sum(axis=1)) / patients,
            regime_values=np.hstack([means[:, :1], outcome.sum(axis=2) / patients, means[:, 1:]]),
            valid=self._valid,
        )

    def _calibrated_histories(self, calibrate: bool) -> list[Values]:
        histories = []
        calibrated: Values = {}
        for design in self._estimator.designs:
            values, entered = self._weights.rows.at(design), self._weights.rows.entered[design.index]
            if calibrate and (calibrator := self._estimator.calibrators.get(design.index)):
                predictor, valid = calibrator.predictor(self._weights.counts, strict=self._guide is None)
                self._predictors[design.index] = predictor
                self._valid &= valid
                calibrated |= calibrator.calibrate(predictor, values, pattern_key(design))
            histories.append(values | {name: estimate[:, :entered] for name, estimate in calibrated.items()})
        return histories

    def _regress(self, design: StageDesign, values: Values, responses: Floats) -> tuple[StageFit, Floats, Floats]:
        """Regress each weighted pseudo-outcome on the stage's design.

        Also returns, weighted and for each of them, the outcome under the reference treatment and every other
        treatment's blip.
        """
        guide = self._guide.stages[design.index] if self._guide else None
        free, terms, arms = len(design.treatment_free), len(design.blip), len(design.treatments) - 1
        received = (values[design.treatment] == np.arange(1, arms + 1)[:, None]) * 1.0
        # The regressors, then the blip's own columns, so that all are weighted in one go.
        columns = np.empty((self._resamples, free + (arms + 1) * terms, responses.shape[-1]))
        regressors, blip_columns = columns[:, :-terms], columns[:, -terms:]
        self._fill(regressors, design, "treatment_free", values)
        self._fill(blip_columns, design, "blip", values)
        for arm in range(arms):
            np.multiply(blip_columns, received[arm], out=regressors[:, free + arm * terms :][:, :terms])
        weighted = self._weights.weigh(columns)

        whitening = (
            guide.whitening if guide else self._whitening(design, regressors, design.regressors, design.location)
        )
        change = whitening.with_intercept
        instruments = change @ regressors
        propensity = self._propensity(design, values, received, guide) if design.propensity else None
        if propensity:
            instruments *= propensity.weights
        solution, regular = solve(instruments @ weighted[:, :-terms].mT @ change.T, instruments @ responses.mT)
        self._require(regular, design.location, "The terms are collinear once patients are weighted by propensity.")
        coefficients = solution.mT @ change
        beta, psi = coefficients[..., :free], coefficients[..., free:].reshape(self._resamples, -1, terms)

        baselines = beta @ weighted[:, :free]
        blips = (psi @ weighted[:, -terms:]).reshape(self._resamples, -1, *received.shape)
        stage = StageFit(
            coefficients=coefficients[:, 0],
            values=values,
            predictor=self._predictors.get(design.index),
            propensity=propensity,
            whitening=whitening,
            regressors=regressors,
            blip_columns=blip_columns,
            blips=psi[:, :arms] @ blip_columns,
            treatment_free_total=baselines[:, 0].sum(axis=1),
            response=responses[:, 0],
        )
        if self._spec.pseudo_outcome == "observed":
            return stage, responses - (blips * received).sum(axis=2), blips
        return stage, baselines, blips

    def _propensity(self, design: StageDesign, values: Values, treated: Floats, guide: StageFit | None) -> Propensity:
        location = f"{design.location}.propensity"
        columns = np.empty((self._resamples, len(design.propensity), treated.shape[-1]))
        self._fill(columns, design, "propensity", values)
        if guide and guide.propensity:
            whitening, start = guide.propensity.whitening, guide.propensity.whitened_coefficients[0]
        else:
            whitening = self._whitening(design, columns, [column.name for column in design.propensity], location)
            start = np.zeros(len(design.propensity))
        counts = self._weights.weigh(columns[:, :1])
        coefficients, fitted, converged = fit_logistic(whitening.with_intercept @ columns, treated, counts, start)
        self._require(converged, location, "These terms separate the treatments, so some patients have no comparison.")
        return Propensity(whitening, coefficients, np.abs(treated - fitted))

    def _fill(self, matrix: Floats, design: StageDesign, part: str, values: Values) -> None:
        """Write the columns of one of the stage's formulas into the top of `matrix`."""

        def covariance(first: str, second: str) -> Value:
            return self._conditional_covariance(design, values, first, second)

        columns: Sequence[Column] = getattr(design, part)
        expected = self._spec.nonlinear == "expected" and self._predictors
        with np.errstate(all="ignore"):
            evaluated = evaluate(columns, values, covariance if expected else None)
        for at, (column, value) in enumerate(zip(columns, evaluated, strict=True)):
            matrix[:, at] = value
            if (self._guide and column.degree <= 1) or (defined := np.abs(matrix[:, at]) < _LARGEST).all():
                continue
            rows = self._estimator.sample.row_numbers[np.flatnonzero(~defined[0])]
            message = (
                f"{column.name} is undefined or overflows in {in_rows(rows)}. log needs a positive value, sqrt one "
                "that is not negative, and division one that is not zero."
            )
            if expected and column.degree > 1:
                message += " With `expected`, so do all likely true values. Transform the readings themselves instead."
            drawn = self._weights.counts[:, : defined.shape[1]] > 0
            self._require((defined | ~drawn).all(axis=1), f"{design.location}.{part}", message)
            matrix[:, at][~defined] = 0.0

    def _conditional_covariance(self, design: StageDesign, values: Values, first: str, second: str) -> Value:
        """From the latest calibration of `first`. Stages calibrated apart are independent."""
        for source in reversed(self._estimator.designs[: design.number]):
            names = [each.name for each in source.measured]
            if first in names and second in names:
                covariance = self._predictors[source.index].covariance[..., names.index(first), names.index(second)]
                return covariance.take(values[pattern_key(source)], axis=1)
        return 0.0

    def _whitening(self, design: StageDesign, columns: Floats, names: Sequence[str], location: str) -> Whitening:
        return Whitening.of(columns[0, 1:], names[1:], location, f"patients of stage {design.number}")

    def _require(self, holds: Mask | np.bool_, location: str, message: str) -> None:
        if self._guide is None and not holds.all():
            raise QregimeError.at("not_estimable", location, message)
        self._valid &= holds


def _check_size(patients: int, designs: Sequence[StageDesign], plan: Plan) -> None:
    terms = sum(max(len(design.regressors), len(design.given), len(design.propensity)) for design in designs)
    plan.limits.check("max_cells", patients * terms, "spec.stages", "patients × terms")
    if plan.spec.nonlinear == "expected":
        terms += sum(count_nodes(column) for design in designs for column in design.columns if column.degree > 1)
    work = patients * terms * max(plan.spec.bootstrap.samples, 1)
    plan.limits.check(
        "max_work", work, "spec.bootstrap.samples", "patients × terms × resamples", "Use fewer resamples."
    )
