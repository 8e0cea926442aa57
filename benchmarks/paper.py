"""The whole `qregime.fit` call on the paper's two-stage design, with 200 resamples."""

import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np

import qregime
from benchmarks import plain
from benchmarks.timing import medians
from qregime.simulation.trials import paper_spec, two_stage


def trial(patients, curve="linear"):
    return two_stage(np.random.default_rng(0), patients, curve=curve)


def fit(frame, spec=None, **options):
    return partial(qregime.fit, frame, spec or paper_spec(2, **options))


def run():
    small, large = trial(2000), trial(100_000)
    ours = np.array([each.se for stage in fit(small)().stages for each in stage.blip])
    assert np.allclose(ours, plain.bootstrap(small), rtol=0.25), "the contestants must do the same job"

    for frame, rounds in ((small, 11), (large, 1)):
        ours, loop = medians(rounds, fit(frame), partial(plain.bootstrap, frame))
        yield f"{len(frame):,} patients: the fit, and the plain loop", f"{ours:.2f} s, {loop:.2f} s", "", None
    yield against_dtrreg(small)
    yield from options(small)
    yield from other_models()


def against_dtrreg(frame):
    script, table = Path(__file__).with_name("dtrreg.R"), frame.to_csv(index=False)
    [before] = medians(21, fit(frame))
    run = shutil.which("Rscript") and subprocess.run(["Rscript", script], input=table, capture_output=True, text=True)
    if not run or run.returncode == 3:
        return "2,000 patients: R's DTRreg", "not installed, so not run", "", None
    run.check_returncode()
    theirs = float(run.stdout.split()[-1])
    ratio = theirs / np.mean([before, *medians(21, fit(frame))])
    return "2,000 patients: R's DTRreg", f"{theirs:.1f} s, {ratio:.0f}×", "", None


def options(frame):
    raters = paper_spec(2)
    for number, stage in enumerate(raters["stages"], start=1):
        stage["measurements"][f"x{number}"]["raters"] = True
    default, *others = medians(5, fit(frame), fit(frame, analysis="history"), fit(frame, raters))
    for name, taken in zip(("history", "raters"), others, strict=True):
        yield (
            f"{len(frame):,} patients: `{name}` over the default",
            f"{taken / default:.1f}×",
            "≤ 3×",
            taken <= 3 * default,
        )


def other_models():
    dwols = paper_spec(2) | {"method": "dwols"}
    for number, stage in enumerate(dwols["stages"], start=1):
        stage["propensity"] = f"x{number} + z{number}"
    for patients, rounds in ((2000, 3), (20_000, 1)):
        frame = trial(patients, "cubic")
        for name, spec in (("cubic", paper_spec(2, curve="cubic")), ("dwols", dwols)):
            ours, loop = medians(rounds, fit(frame, spec), partial(plain.bootstrap, frame, **{name: True}))
            yield (
                f"{patients:,} patients, {name}: plain loop",
                f"{loop:.2f} s, {loop / ours:.1f}×",
                "≥ 1×",
                loop >= ours,
            )
