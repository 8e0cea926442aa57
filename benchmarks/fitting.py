"""The whole `qregime.fit` call on the paper's two-stage design, with 200 resamples."""

import shutil
import subprocess
import tracemalloc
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

    for frame, rounds, target in ((small, 21, 8), (large, 3, 12)):
        loops = partial(plain.bootstrap, frame), partial(plain.bootstrap, frame, hoisted=True)
        ours, point, loop, hoisted = medians(rounds, fit(frame), fit(frame, samples=0), *loops)
        name = f"{len(frame):,} patients"
        yield f"{name}: the fit, and without its bootstrap", f"{ours:.3f} s, {point:.3f} s", "", None
        yield f"{name}: plain NumPy loop", f"{loop:.2f} s, {loop / ours:.1f}×", f"≥ {target}×", loop / ours >= target
        yield f"{name}: that loop, hoisted", f"{hoisted:.2f} s, {hoisted / ours:.1f}×", "", None
    yield against_dtrreg(small)
    yield from options(small)
    yield from options(large)
    yield from general_path()
    yield from scaling(small, large)


def against_dtrreg(frame):
    script, table = Path(__file__).with_name("dtrreg.R"), frame.to_csv(index=False)
    [before] = medians(21, fit(frame))
    run = shutil.which("Rscript") and subprocess.run(["Rscript", script], input=table, capture_output=True, text=True)
    if not run or run.returncode == 3:
        return "2,000 patients: R's DTRreg", "not installed, so not run", "≥ 300×", None
    run.check_returncode()
    theirs = float(run.stdout.split()[-1])
    ratio = theirs / np.mean([before, *medians(21, fit(frame))])
    return "2,000 patients: R's DTRreg", f"{theirs:.1f} s, {ratio:.0f}×", "≥ 300×", ratio >= 300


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


def general_path():
    dwols = paper_spec(2) | {"method": "dwols"}
    for number, stage in enumerate(dwols["stages"], start=1):
        stage["propensity"] = f"x{number} + z{number}"
    for patients, rounds in ((2000, 7), (20_000, 3)):
        frame = trial(patients, "cubic")
        for name, spec in (("cubic", paper_spec(2, curve="cubic")), ("dwols", dwols)):
            ours, loop = medians(rounds, fit(frame, spec), partial(plain.bootstrap, frame, **{name: True}))
            yield (
                f"{patients:,} patients, {name}: plain loop",
                f"{loop:.2f} s, {loop / ours:.1f}×",
                "≥ 1×",
                loop >= ours,
            )


def scaling(small, large):
    pairs = {
        "10,000 to 100,000 patients": (fit(trial(10_000)), fit(large)),
        "100,000 to 1,000,000 patients": (fit(large), fit(trial(1_000_000))),
        "1,000 to 10,000 resamples of 2,000": (fit(small, samples=1000), fit(small, samples=10_000)),
        "200 to 2,000 resamples of 100,000": (fit(large), fit(large, samples=2000)),
    }
    for name, works in pairs.items():
        less, more = medians(3, *works)
        yield f"Time from {name}", f"{more / less:.1f}×", "≤ 12×", more <= 12 * less
    less, more = (peak_megabytes(fit(large, samples=samples)) for samples in (500, 5000))
    yield "Memory from 500 to 5,000 resamples of 100,000", f"{less:.0f} MB to {more:.0f} MB", "level", more < 1.2 * less


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
