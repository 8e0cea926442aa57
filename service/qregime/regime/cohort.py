"""The checked, numeric table that a fit starts from."""

import hashlib
import json
from dataclasses import dataclass

import numpy as np

from qregime.regime.base.arrays import Floats, Integers
from qregime.regime.base.document import Notice


@dataclass(frozen=True)
class Cohort:
    """One row per patient, in every array.

    Whatever belongs to a stage that a patient did not enter is NaN, or -1 among codes.
    """

    outcome: Floats
    readings: dict[str, Floats]
    """(patients, occasions) for each measurement, NaN where a reading is missing."""
    covariates: dict[str, Floats]
    codes: dict[str, Integers]
    """For each factor and treatment, a position in its `levels`."""
    levels: dict[str, tuple[str, ...]]
    rows: Integers
    """Each patient's row as the user numbers it, for error messages."""
    dropped: int = 0
    notices: tuple[Notice, ...] = ()
    """What had to be assumed in reading the table."""

    def __len__(self) -> int:
        return len(self.outcome)

    def transitions(self, before: str, treatment: str) -> Integers:
        """The patients of a stage by (their treatment at the stage before, their own)."""
        shape, entered = (len(self.levels[before]), len(self.levels[treatment])), self.codes[treatment] >= 0
        steps = self.codes[before][entered] * shape[1] + self.codes[treatment][entered]
        return np.bincount(steps, minlength=shape[0] * shape[1]).reshape(shape)

    def unseen_levels(self, treatment: str) -> dict[str, tuple[str, ...]]:
        """The levels that no one has among the patients of this treatment's stage, for all that is known of them."""
        entered = self.codes[treatment] >= 0
        if entered.all():
            return {}
        unseen = {}
        for name, labels in self.levels.items():
            unknown, *counts = np.bincount(self.codes[name][entered] + 1, minlength=len(labels) + 1).tolist()
            if not unknown and 0 in counts:
                unseen[name] = tuple(label for label, count in zip(labels, counts, strict=True) if not count)
        return unseen

    def sha256(self) -> str:
        """A digest of the values alone, so the same data has the same one in any file format."""
        digest = hashlib.sha256(json.dumps(self.levels, sort_keys=True).encode())
        digest.update(np.ascontiguousarray(self.outcome, dtype="<f8").data)
        for name, array in sorted((self.readings | self.covariates | self.codes).items()):
            digest.update(json.dumps([name, array.T.shape]).encode())
            digest.update(np.ascontiguousarray(array.T, dtype="<f8").data)
        return digest.hexdigest()
