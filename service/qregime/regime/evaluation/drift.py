"""Other patients' readings against a stored calibration. A new device spoils it without any other sign."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qregime.regime.base.arrays import Value, rows_of
from qregime.regime.base.document import Notice
from qregime.regime.calibration import moments, raters
from qregime.regime.learning.patients import Patients
from qregime.regime.model.evaluation import ReadingDrift
from qregime.regime.model.stored import FittedRegime
from qregime.regime.model.wording import figure

# A change must be this many standard errors, and large enough to matter among many patients.
_Z = 3.3
_SMALLEST_SHIFT = 0.2  # of the true values' standard deviation
_SMALLEST_RATIO = 1.2  # of two error SDs
_FEWEST = 10  # patients behind a figure, which would otherwise come close to showing one


@dataclass(frozen=True)
class Drift:
    reported: ReadingDrift
    shifted: bool
    error_changed: bool


def drift(regime: FittedRegime, patients: Patients) -> Iterator[Drift]:
    """For each signal, among those read at its own stage."""
    for design, stage in zip(regime.designs, regime.stages, strict=True):
        if not (stored := stage.calibration) or not design.own_signals:
            continue
        rows = rows_of(patients.read_at(design))
        readings, weights = patients.readings[design.index].take(rows), patients.weights[rows]
        patterns, by_pattern = readings.patterns, np.bincount(readings.pattern, minlength=len(readings.patterns.shared))
        pattern_weights: Value = np.bincount(readings.pattern, weights, len(by_pattern))
        errors = moments.error_covariance(readings, weights, pattern_weights)
        errors = raters.rater_errors(readings, errors, weights) if patterns.raters else errors
        for own, signal in enumerate(design.own_signals):
            at = design.signals.index(signal)
            x, error, counts = design.loadings[at], stored.sigma_ee[at][at], patterns.counts[readings.pattern, own]
            if (heard := np.count_nonzero(counts)) < _FEWEST:
                continue
            mean, fitted = (
                np.average(readings.means[:, own], weights=weights * counts),
                stored.mu_x[x] + stored.offsets[at],
            )
            true, now = stored.sigma_xx[x][x], max(errors[own, own], 0.0)
            freedom = heard if signal.rater is not None else (counts[counts > 0] - 1).sum()
            told = bool(freedom >= _FEWEST) and not math.isnan(errors[own, own])
            # Grubbs's estimate of a rater's error is the noisier, by the true values' variance.
            spread = math.sqrt(2 * error**2 + (error**2 + 2 * true * error) * (signal.rater is not None))
            yield Drift(
                ReadingDrift(
                    signal=signal.name,
                    mean=mean,
                    fitted_mean=fitted,
                    error_sd=math.sqrt(now) if told else None,
                    fitted_error_sd=math.sqrt(error),
                ),
                shifted=abs(mean - fitted)
                > max(
                    _SMALLEST_SHIFT * math.sqrt(true), _Z * math.sqrt((true + error) * (1 / heard + 1 / stage.patients))
                ),
                error_changed=told
                and max(now, error) > _SMALLEST_RATIO**2 * min(now, error)
                and abs(now - error) > _Z * spread * math.sqrt(1 / freedom + 1 / stage.patients),
            )


def drift_warnings(drifts: Sequence[Drift]) -> Iterator[Notice]:
    for each, shifted, error_changed in ((each.reported, each.shifted, each.error_changed) for each in drifts):
        if shifted:
            yield Notice(
                code="shifted_readings",
                message=f"Readings of {each.signal!r} average {figure(each.mean)}, against {figure(each.fitted_mean)} "
                "in the fit. Calibration pulls each patient towards the old mean, so it is off for these. Check the "
                "device and its units, and fit again on patients like these.",
            )
        if error_changed:
            yield Notice(
                code="changed_error",
                message=f"One reading of {each.signal!r} has an error SD of {figure(each.error_sd)}, against "
                f"{figure(each.fitted_error_sd)} in the fit. Calibrated values and `probability_best` are then wrong "
                "for these patients. Fit again on readings taken as theirs are.",
            )
