"""The analyst's desk: advice for a whole table, and long records."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import qregime
from benchmarks.timing import seconds
from qregime.regime.spec.plan import Plan
from qregime.tables.options import ReadOptions, ReadRequest
from qregime.tables.reader import read_cohort

_VISITS = {"where": "PARAMCD == 'SYSBP' and VISITNUM <= 3", "by": "VISITNUM", "take": "each"}
_LONG_SPEC = {
    "id": "USUBJID",
    "gather": {
        "before": {"column": "AVAL", **_VISITS},
        "final": {"column": "AVAL", "where": "PARAMCD == 'SYSBP' and VISITNUM > 3", "by": "VISITNUM", "take": "last"},
    },
    "outcome": {"column": "final", "goal": "minimize"},
    "stages": [
        {
            "treatment": {"column": "TRTA", "reference": "Placebo"},
            "covariates": ["AGE"],
            "measurements": {"sbp": {"columns": ["before"]}},
        }
    ],
}


def long_records(rows):
    """A CSV file in no order: for each patient, two parameters at five visits."""
    generator = np.random.default_rng(0)
    patient, rest = np.divmod(generator.permutation(rows), 10)
    frame = pd.DataFrame(
        {"USUBJID": "S-" + pd.Series(patient).astype(str), "VISITNUM": 1 + rest // 2, "AGE": 30 + patient % 50}
    )
    frame["PARAMCD"], frame["TRTA"] = np.where(rest % 2, "SYSBP", "PULSE"), np.where(patient % 2, "Drug", "Placebo")
    frame["AVAL"] = generator.normal(generator.normal(140, 12, rows // 10)[patient], 6).round()
    return frame.to_csv(index=False).encode()


def _gathered(content):
    request = ReadRequest(Plan.of(qregime.Spec(**_LONG_SPEC), qregime.Limits()), ReadOptions())
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds(partial(read_cohort, content, request)), (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    ) / 1e6


def gathering():
    for rows in (500_000, 5_000_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as fresh:
            taken, memory = fresh.submit(_gathered, long_records(rows)).result()
        yield f"Reading and gathering {rows:,} rows of CSV", f"{taken:.1f} s, {memory:.2f} GB", "", None
