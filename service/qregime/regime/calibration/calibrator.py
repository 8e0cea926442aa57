"""Estimates one stage's calibration parameters, for the data itself or a block of resamples."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from qregime.regime.arrays import Counts, Floats, Mask, Values
from qregime.regime.calibration import moments
from qregime.regime.calibration.moments import Moment, Readings
from qregime.regime.calibration.predictor import Parameters, Predictor
from qregime.regime.calibration.signals import loadings, occasion_groups, signals_of
from qregime.regime.design import StageDesign
from qregime.regime.errors import Fault, fault, refuse_any
from qregime.regime.linalg import Whitening, correlation, diagonals, is_regular, or_identity, pivots
from qregime.regime.sums import Sums

SMALLEST_ERROR = 1e-8
"""A rater's least error variance, as a share of the true variance. An estimate can fall below zero."""

_SMALLEST_TRUE_VARIANCE = 1e-13


class Calibrator:
    """Works on whitened Z, which leaves X̂ unchanged; `in_original_units` undoes that for reporting."""

    def __init__(self, design: StageDesign, readings: Mapping[str, Floats], values: Values, shared: Floats) -> None:
        """`readings` and `values` are those of the patients who entered the stage; `shared` are their patterns."""
        self.design = design
        self.signals = signals_of(design.measured)
        self._shared = shared
        self._loadings = loadings(self.signals)
        patients = len(values[design.treatment])
        names = [column.name for column in design.given]
        among = f"patients that stage {design.number} is calibrated on"
        self._whitening = Whitening.of(self._given(values), names, design.location, among)

        sums = self._sums = Sums(patients)
        given = list(self._whitening(self._given(values)))
        self._z = np.array([sums.of(z) for z in given], dtype=np.int64)
        self._zz = np.zeros((len(given), len(given)), dtype=np.int64)
        for a, b in combinations_with_replacement(range(len(given)), 2):
            self._zz[a, b] = self._zz[b, a] = sums.of(given[a], given[b])
        self._patients = sums.of()

        xs = [Readings.of(each, readings[each.name]) for each in design.measured]
        self._offsets = {at: moments.offsets(sums, x) for at, x in enumerate(xs) if x.raters}
        self._centres = [x.centre for x in xs]
        self._means = [moments.means(sums, x) for x in xs]
        self._xz = [moments.covariances(sums, x.weight, x.parts, given) for x in xs]
        pairs = combinations_with_replacement(range(len(xs)), 2)
        weights = {(a, b): moments.pair_weight(xs[a], xs[b]) for a, b in pairs}
        self._xx = {
            (a, b): moments.covariances(sums, each, xs[a].parts, xs[b].parts) for (a, b), each in weights.items()
        }
        self._ee: dict[tuple[int, int], tuple[Moment, Moment]] = {}
        for s, t, occasion in self._simultaneous_signals():
            x, y = xs[a := self._loadings[s]], xs[b := self._loadings[t]]
            error = (
                moments.replicate_error(sums, x, y) if occasion is None else moments.rater_error(sums, x, y, occasion)
            )
            self._ee[s, t] = error, moments.error_share(sums, weights[a, b], x, y, occasion)

    def predictor(self, counts: Counts, *, strict: bool) -> tuple[Predictor, Mask]:
        """Each resample's predictor, and whether it exists. If `strict`, one that does not is an error."""
        with np.errstate(all="ignore"):
            estimated = self._estimate(self._sums.totals(counts))
        arrays = (estimated.mu_x, estimated.sigma_xx, estimated.sigma_xz, estimated.sigma_zz, estimated.sigma_ee)
        valid = np.isfinite(np.hstack([array.reshape(len(counts), -1) for array in arrays]).sum(axis=1))
        valid &= is_regular(or_identity(estimated.sigma_zz, valid))
        if strict:
            refuse_any("not_estimable", list(self._too_few_readings(estimated)))
        estimated = _neutralised(estimated, valid)
        varies = pivots(estimated.sigma_xx_given_z) > _SMALLEST_TRUE_VARIANCE * np.abs(diagonals(estimated.sigma_xx))
        if strict:
            refuse_any("not_estimable", list(self._no_true_variance(estimated, varies[0])))
        valid &= varies.all(axis=1)
        return Predictor.of(self._bounded(_neutralised(estimated, valid)), self.signals, self._shared), valid

    def calibrate(self, predictor: Predictor, values: Values, patterns: str) -> Values:
        """Each measurement's (resamples, patients) X̂. `patterns` is the key of each patient's pattern."""
        signals = [values[signal.key] for signal in self.signals]
        inputs = np.vstack([np.ones_like(signals[0]), *signals, self._whitening(self._given(values))])
        estimates = predictor(inputs, values[patterns])
        return {each.name: estimates[:, at] for at, each in enumerate(self.design.measured)}

    def in_original_units(self, parameters: Parameters) -> Parameters:
        colouring = np.linalg.inv(self._whitening.matrix)
        return replace(
            parameters,
            mu_z=self._whitening.centre + parameters.mu_z @ colouring.T,
            sigma_xz=parameters.sigma_xz @ colouring.T,
            sigma_zz=colouring @ parameters.sigma_zz @ colouring.T,
        )

    def _given(self, values: Values) -> Floats:
        columns = [column(values) for column in self.design.given]
        return np.array(columns).reshape(len(columns), len(values[self.design.treatment]))

    def _simultaneous_signals(self) -> Iterator[tuple[int, int, int | None]]:
        """The pairs whose errors can covary, with their one occasion if either is a rater's."""
        for (s, first), (t, second) in combinations_with_replacement(enumerate(self.signals), 2):
            raters = {signal.rater for signal in (first, second) if signal.rater is not None}
            occasions = min(len(signal.measured.spec.columns) for signal in (first, second))
            if first.measured.stage == second.measured.stage and len(raters) < 2 and max(raters, default=0) < occasions:
                yield s, t, max(raters, default=None)

    def _estimate(self, totals: Floats) -> Parameters:
        resamples, measurements, signals = totals.shape[1], len(self._means), len(self.signals)
        patients = totals[self._patients][:, None, None]
        mu_z = totals[self._z].T / patients[:, 0]
        offsets = np.zeros((resamples, signals))
        for at, moment in self._offsets.items():
            offsets[:, self._loadings == at] = moment(totals).T
        # X plus error is Σ mix · part, with (parts, resamples) mixes, so its moments are the parts' moments mixed.
        mixes = [np.vstack([np.ones(resamples), -offsets[:, self._loadings == at].T[1:]]) for at in range(measurements)]

        sigma_xx, sigma_ee = np.zeros((resamples, measurements, measurements)), np.zeros((resamples, signals, signals))
        for (a, b), moment in self._xx.items():
            sigma_xx[:, a, b] = (mixes[a][:, None] * moment(totals) * mixes[b]).sum(axis=(0, 1))
        for (s, t), (error, share) in self._ee.items():
            sigma_ee[:, s, t] = sigma_ee[:, t, s] = error(totals)
            sigma_xx[:, self._loadings[s], self._loadings[t]] -= share(totals) * sigma_ee[:, s, t]
        mu_x = [(mix * moment(totals)).sum(axis=0) for mix, moment in zip(mixes, self._means, strict=True)]
        sigma_xz = [(mix[:, None] * moment(totals)).sum(axis=0) for mix, moment in zip(mixes, self._xz, strict=True)]
        return Parameters(
            mu_x=np.transpose(mu_x) + self._centres,
            mu_z=mu_z,
            sigma_xx=sigma_xx + np.triu(sigma_xx, 1).mT,
            sigma_xz=np.transpose(sigma_xz, (2, 0, 1)),
            sigma_zz=(totals[self._zz].T - patients * mu_z[:, :, None] * mu_z[:, None, :]) / (patients - 1),
            sigma_ee=sigma_ee,
            offsets=offsets,
        )

    def _bounded(self, parameters: Parameters) -> Parameters:
        """Make Σee a covariance matrix at every occasion. Entries from different patients need not form one."""
        if len(self.signals) == 1:
            return parameters
        raters = np.array([signal.rater is not None for signal in self.signals])
        floor = SMALLEST_ERROR * diagonals(parameters.sigma_xx)[:, self._loadings] * raters
        variances = np.maximum(diagonals(parameters.sigma_ee), floor)
        unit = np.eye(len(raters))
        erring = variances > floor
        covariances = parameters.sigma_ee * (1 - unit) * erring[:, :, None] * erring[:, None, :]
        correlations = correlation(covariances + variances[:, None] * unit) * (1 - unit)
        lowest = np.zeros(len(variances))
        for together in occasion_groups(self.signals):
            lowest = np.minimum(lowest, np.linalg.eigvalsh(correlations[:, together][:, :, together])[:, 0])
        shrinkage = np.where(lowest < -1 - 1e-9, -0.99 / np.minimum(lowest, -1.0), 1.0)
        return replace(parameters, sigma_ee=covariances * shrinkage[:, None, None] + variances[:, None] * unit)

    def _too_few_readings(self, estimated: Parameters) -> Iterator[Fault]:
        stage = self.design.number
        for at, each in enumerate(self.design.measured):
            errors = np.diagonal(estimated.sigma_ee[0])[self._loadings == at]
            if np.isfinite([*errors, estimated.mu_x[0, at]]).all():
                continue
            if each.spec.raters:
                cause = f"the raters of {each.name!r} share too few patients to be compared. Leave out the odd one."
            else:
                cause = f"no patient has two readings of {each.name!r}, so its error is unknown. Give `error_sd`."
            yield fault(each.location, f"At stage {stage}, {cause}")

    def _no_true_variance(self, estimated: Parameters, varies: Mask) -> Iterator[Fault]:
        variances = np.diagonal(estimated.sigma_xx[0])
        for at, each in enumerate(self.design.measured):
            errors = np.diagonal(estimated.sigma_ee[0])[self._loadings == at]
            if variances[at] <= 0 and not errors.any():
                cause = f"{each.name!r} is constant."
            elif variances[at] <= 0 and each.spec.error_sd is not None:
                cause = f"the `error_sd` of {each.name!r} is larger than the spread of its readings. Check its units."
            elif variances[at] <= 0:
                cause = (
                    f"the readings of {each.name!r} disagree more than patients differ, so it has no true variance. "
                    "Check that its columns measure one thing in one unit."
                )
            elif not varies[at] and varies[:at].all():
                cause = (
                    f"{each.name!r} has no true variance left once the covariates and the other measurements are "
                    "known. Leave it out, or leave out the variable that determines it."
                )
            else:
                continue
            yield fault(each.location, f"At stage {self.design.number}, {cause}")


def _neutralised(parameters: Parameters, valid: Mask) -> Parameters:
    """Give failed resamples harmless parameters, so that the rest of their block can go on."""
    if valid.all():
        return parameters
    return Parameters(
        mu_x=np.nan_to_num(parameters.mu_x),
        mu_z=np.nan_to_num(parameters.mu_z),
        sigma_xx=or_identity(parameters.sigma_xx, valid),
        sigma_xz=np.where(valid[:, None, None], parameters.sigma_xz, 0.0),
        sigma_zz=or_identity(parameters.sigma_zz, valid),
        sigma_ee=or_identity(parameters.sigma_ee, valid),
        offsets=np.nan_to_num(parameters.offsets),
    )
