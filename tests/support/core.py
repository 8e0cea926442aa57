"""The estimator below `qregime.fit`, for tests that choose the weights."""

import numpy as np

from qregime import Limits, Spec
from qregime.regime.fitting import prepare
from qregime.regime.inference.bootstrap import resample
from qregime.regime.learning.fixed_regimes import FixedRegimes
from qregime.regime.learning.induction import learn
from qregime.regime.learning.patients import ROW
from qregime.regime.spec.plan import Plan
from qregime.tables.options import ReadOptions, ReadRequest
from qregime.tables.reader import read_cohort


class Learner:
    def __init__(self, frame, spec):
        plan = Plan.of(Spec(**spec), Limits())
        cohort = read_cohort(frame, ReadRequest(plan.spec, ReadOptions(), plan.limits))
        self.frame, self.spec = frame, plan.spec
        self.patients, self.designs = prepare(cohort, plan)
        self.fixed = FixedRegimes.of(cohort, self.designs)

    def learn(self, weights):
        return learn(self.patients, self.designs, weights, self.fixed)

    def resamples(self, size=None):
        return resample(self.spec.bootstrap, len(self.patients), size or len(self.patients))

    def repeated(self, counts):
        """The table with each row as often as it counts."""
        return self.frame.iloc[np.repeat(self.patients.values[ROW].astype(int) - 1, counts.astype(int))]
