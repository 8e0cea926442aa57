"""One small table, to be saved in many ways."""

import numpy as np
import pandas as pd

from qregime import Limits, Spec
from qregime.regime.spec.plan import Plan
from qregime.tables.options import ReadOptions, ReadRequest
from qregime.tables.reader import read_cohort

FRAME = pd.DataFrame(
    {
        "id": range(101, 109),
        "w1": [1.5, 2.25, np.nan, -0.5, 3.0, 1234.5, 0.0, 2.0],
        "w2": [1.25, np.nan, 0.75, -0.25, 2.5, 1230.0, 0.125, 2.5],
        "age": [40, 51, 62, 33, 45, 58, 71, 29],
        "site": ["Zürich", "Genève"] * 4,
        "a1": ["None", "None", "Drug", "Drug"] * 2,
        "a2": [0, 1, np.nan, 1, 0, 1, 0, np.nan],
        "y": [0.5, 1.75, -2.0, 3.5, 0.25, 1.0, 2.0, 4.5],
        "note": ['said "fine", twice', "", "a;b", "two\nlines", "", "", "", ""],
    }
)
SPEC = {
    "outcome": {"column": "y", "goal": "maximize"},
    "stages": [
        {
            "treatment": {"column": "a1", "reference": "None"},
            "measurements": {"x": {"columns": ["w1", "w2"], "minimum": -10, "maximum": 2000}},
            "covariates": ["age"],
            "factors": ["site"],
        },
        {"treatment": {"column": "a2"}},
    ],
}


def csv(frame=FRAME, encoding="utf-8", **options):
    return frame.to_csv(**{"index": False} | options).encode(encoding)


def edited(**cells):
    """The table with some cells replaced: `age={0: "old"}`. Position 0 is the file's row 2."""
    frame = FRAME.astype(object)
    for column, values in cells.items():
        for position, value in values.items():
            frame.loc[position, column] = value
    return frame


def read(source, spec=None, limits=None, **options):
    return read_cohort(
        source, ReadRequest(Plan.of(Spec(**SPEC | (spec or {})), Limits(**limits or {})), ReadOptions(**options))
    )
