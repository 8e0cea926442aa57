"""New patients' readings, calibrated by what was stored for a stage."""

from collections.abc import Iterator, Sequence

import numpy as np

from qregime.regime.base.arrays import Floats, Values
from qregime.regime.calibration.law import Law
from qregime.regime.calibration.readings import Readings, by_signal, first_reading, mean_reading
from qregime.regime.formulas.expectation import covariance_key, design_matrix
from qregime.regime.model.parts import Calibration
from qregime.regime.recommending.patient import Inputs
from qregime.regime.recommending.recommendation import Calibrated
from qregime.regime.spec.expansion import StageDesign


class Calibrator:
    def __init__(self, design: StageDesign, stored: Calibration | None) -> None:
        self._design = design
        self._law = Law.of(design, stored) if stored else None
        self._own = design.spec.stages[design.index].measurements
        self._occasions = max((len(each.columns) for each in self._own.values() if each.raters), default=1)
        self._errors: dict[str, Floats] = {}
        if self._law:
            variances = self._law.sigma_ee.diagonal()
            self._errors = {each.name: variances[design.loadings == at] for at, each in enumerate(design.measured)}

    def tabulate(self, patients: Sequence[Inputs]) -> dict[str, Floats]:
        """(patients, occasions) for each of the stage's own measurements."""
        rows = [patient.readings[name] for name in self._own for patient in patients]
        occasions = max([self._occasions, *map(len, rows)])
        table = np.array([[*row, *[None] * (occasions - len(row))] for row in rows], dtype=np.float64)
        return dict(zip(self._own, table.reshape(len(self._own), len(patients), occasions), strict=True))

    def summarise(self, readings: dict[str, Floats]) -> Readings | None:
        signals = self._design.own_signals
        return Readings.of(signals, by_signal(signals, readings)) if signals else None

    def calibrate(self, raw: dict[str, Floats], readings: dict[int, Readings], values: Values, patients: int) -> Values:
        """X̂ and its covariances or, for a model that takes readings as exact, those."""
        if self._law is None:
            summarise = first_reading if self._design.spec.calibration == "first" else mean_reading
            return {name: summarise(each) for name, each in raw.items()}
        z = design_matrix(self._design.predictors, values, patients)
        return self._law.calibrate([readings[stage] for stage in self._design.calibrated_stages], z, spread=True)

    def next_errors(self, raw: dict[str, Floats], patients: int) -> Floats:
        """(patients, own measurements): the error variance of one more reading.

        With raters it is the best one's who has not been heard, or infinite if all have.
        """
        errors = np.empty((patients, len(self._own) if self._law else 0))
        for column, (name, each) in zip(errors.T, self._own.items(), strict=False):
            known = self._errors[name]
            column[:] = (
                np.where(np.isnan(raw[name][:, : len(known)]), known, np.inf).min(axis=1) if each.raters else known
            )
        return errors

    def describe(self, values: Values, patients: Sequence[Inputs]) -> Iterator[dict[str, Calibrated] | None]:
        """For each patient; None where it overflows."""
        names = [each.name for each in self._design.measured] or list(self._own)
        estimates = np.array([values[name] for name in names]).reshape(len(names), len(patients))
        sds = [[None] * len(names)] * len(patients)
        if self._law:
            sds = np.sqrt(np.maximum([values[covariance_key(name, name)] for name in names], 0.0)).T.tolist()
        first_only = self._design.spec.calibration == "first"
        rows = zip(patients, estimates.T.tolist(), sds, np.isfinite(estimates).all(axis=0).tolist(), strict=True)
        for patient, estimate, sd, finite in rows:
            calibrated = {}
            for at, name in enumerate(names):
                used = 1 if first_only else len(readings := patient.readings[name]) - readings.count(None)
                calibrated[name] = Calibrated(estimate=estimate[at], sd=sd[at], replicates=used)
            yield calibrated if finite else None
