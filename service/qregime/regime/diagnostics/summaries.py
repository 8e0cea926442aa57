"""Summaries of the point estimate that stand in for the patients once their rows are gone."""

import math
from functools import cached_property

import numpy as np

from qregime.regime.arrays import Floats, Integers
from qregime.regime.calibration.signals import loadings
from qregime.regime.design import StageDesign
from qregime.regime.estimation.q_learning import Estimator, StageFit
from qregime.regime.estimation.sample import pattern_key
from qregime.regime.formulas.columns import Levels, variables_of
from qregime.regime.linalg import diagonals
from qregime.regime.results import Arm, Calibration, FactorSummary, Reliability, ResidualBin, VariableSummary

_HISTOGRAM_BINS = 24
_RESIDUAL_BINS = 12
_SMALLEST_BIN = 10  # a smaller bin's mean would come close to showing a patient
_READINGS_SHOWN = 6
_NEAR_TIE = 10.828  # χ² with one degree of freedom at 0.999, the level of Chakraborty, Laber and Zhao's pretest


class StageSummaries:
    def __init__(self, estimator: Estimator, design: StageDesign, fit: StageFit) -> None:
        self._estimator = estimator
        self._design = design
        self._fit = fit
        self._received: Integers = fit.values[design.treatment]
        blips = np.vstack([np.zeros(len(self._received)), fit.blips[0]])
        self._merits = estimator.spec.outcome.sign * blips
        self._best = self._merits.argmax(axis=0)
        self._fitted = fit.coefficients[0] @ fit.regressors[0]
        self._residuals = fit.response[0] - self._fitted

    def calibration(self) -> Calibration | None:
        if self._fit.predictor is None:
            return None
        calibrator = self._estimator.calibrators[self._design.index]
        moments = calibrator.in_original_units(self._fit.predictor.parameters)
        return Calibration(
            measurements=tuple(each.name for each in self._design.measured),
            covariates=tuple(column.name for column in self._design.given),
            signals=tuple(signal.name for signal in calibrator.signals),
            mu_x=moments.mu_x[0].tolist(),
            mu_z=moments.mu_z[0].tolist(),
            sigma_xx=moments.sigma_xx[0].tolist(),
            sigma_xz=moments.sigma_xz[0].tolist(),
            sigma_zz=moments.sigma_zz[0].tolist(),
            sigma_ee=moments.sigma_ee[0].tolist(),
            offsets=moments.offsets[0].tolist(),
        )

    def reliability(self) -> tuple[Reliability, ...]:
        if self._fit.predictor is None:
            return ()
        index, moments = self._design.index, self._fit.predictor.parameters
        loads = loadings(self._estimator.calibrators[index].signals)
        readings = diagonals(self._estimator.sample.shared[index])
        shares = np.bincount(self._fit.values[pattern_key(self._design)], minlength=len(readings)) / len(self._received)
        results = []
        for at, each in enumerate(self._design.measured):
            if each.stage != index:
                continue
            # Readings add precision, here in units of the true variance; reliability is precision / (1 + precision).
            noise = diagonals(moments.sigma_ee)[0, loads == at] / moments.sigma_xx[0, at, at]
            precision = 1 / np.maximum(noise, 1e-30)
            series = precision if each.spec.raters else precision.repeat(max(_READINGS_SHOWN, len(each.spec.columns)))
            results.append(
                Reliability(
                    measurement=each.name,
                    single=1 - 1 / (1 + precision.max()),
                    achieved=shares @ (1 - 1 / (1 + readings[:, loads == at] @ precision)),
                    by_readings=(1 - 1 / (1 + series.cumsum())).tolist(),
                )
            )
        return tuple(results)

    def arms(self) -> tuple[Arm, ...]:
        design = self._design
        continuing = (*self._estimator.sample.patients.entered, 0)[design.number]
        groups = (self._received, self._received[:continuing], self._best)
        given, continued, recommended = (np.bincount(each, minlength=len(design.treatments)) for each in groups)
        earlier = self._estimator.designs[design.index - 1].treatments if design.index else ()
        after = [dict(zip(earlier, each, strict=True)) for each in self._estimator.sample.transitions[design.index].T]
        return tuple(
            Arm(
                treatment=each,
                patients=given[at],
                after=after[at],
                continued=continued[at],
                recommended=recommended[at],
            )
            for at, each in enumerate(design.treatments)
        )

    def unseen_levels(self) -> dict[str, tuple[str, ...]]:
        return self._estimator.unseen_levels[self._design.index]

    def factors(self, levels: Levels) -> tuple[FactorSummary, ...]:
        return tuple(
            FactorSummary(name=name, levels=levels[name], patients=np.bincount(self._fit.values[name]).tolist())
            for name in self._estimator.spec.stages[self._design.index].factors
        )

    def variables(self) -> tuple[VariableSummary, ...]:
        tailoring = variables_of(self._design.blip)
        results = []
        for name in self._design.numeric_variables(self._estimator.spec):
            values = self._fit.values[name].ravel()
            low, high = float(values.min()), float(values.max())
            if not (two_valued := bool(((values == low) | (values == high)).all())):
                low, high = _rounded_range(low, high)
            histogram = []
            if name in tailoring:
                histogram = np.bincount(_bins(values, low, high, _HISTOGRAM_BINS), minlength=_HISTOGRAM_BINS).tolist()
            results.append(
                VariableSummary(
                    name=name, minimum=low, maximum=high, mean=values.mean(), two_valued=two_valued, histogram=histogram
                )
            )
        return tuple(results)

    def residuals(self) -> tuple[ResidualBin, ...]:
        bins = _bins(self._fitted, self._fitted.min(), self._fitted.max(), _RESIDUAL_BINS)
        totals = (
            np.bincount(bins, each).tolist() for each in (None, self._fitted, self._residuals, self._residuals**2)
        )
        return tuple(
            ResidualBin(
                fitted=fitted / size,
                residual=residual / size,
                se=math.sqrt(max(squares - residual**2 / size, 0.0) / (size - 1) / size),
                patients=size,
            )
            for size, fitted, residual, squares in zip(*totals, strict=True)
            if size >= _SMALLEST_BIN
        )

    @cached_property
    def near_ties(self) -> float | None:
        """The share of patients whose two best treatments a Wald test cannot tell apart.

        It uses the sandwich covariance, since it has to be known before the bootstrap.
        """
        if self._design.index == 0:
            return None
        change, columns = self._fit.whitening.with_intercept, self._fit.blip_columns[0]
        regressors = change @ self._fit.regressors[0]
        weighted = regressors * self._fit.propensity.weights[0] if self._fit.propensity else regressors
        bread = np.linalg.solve(weighted @ regressors.T, change[:, len(self._design.treatment_free) :])
        influence = (bread.T @ weighted) * self._residuals
        covariance = influence @ influence.T

        if len(self._merits) == 2:
            gaps, contrasts = self._merits[1], columns
        else:
            runner_up, best = np.argsort(self._merits, axis=0)[-2:]
            signs = [(best == arm) * 1.0 - (runner_up == arm) for arm in range(1, len(self._merits))]
            gaps, contrasts = (signs * self._merits[1:]).sum(axis=0), np.vstack([columns * each for each in signs])
        return float(np.mean(gaps**2 <= _NEAR_TIE * ((covariance @ contrasts) * contrasts).sum(axis=0)))


def _bins(values: Floats, low: float, high: float, count: int) -> Integers:
    return np.minimum(((values - low) * (count / ((high - low) or 1.0))).astype(np.int64), count - 1)


def _rounded_range(low: float, high: float) -> tuple[float, float]:
    """Rounded outwards by up to 1% of its width, so that the ends are not two patients' exact values."""
    if high - low < 1e-100:
        return low, high
    digits = 2 - math.floor(math.log10(high - low))
    step = 10.0**-digits
    return min(low, round(math.floor(low / step) * step, digits)), max(
        high, round(math.ceil(high / step) * step, digits)
    )
