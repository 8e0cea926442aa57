"""Simulated records like a hospital's, and the bootstrap that a careful analyst would write for them in NumPy.

There are three stages of three arms. Each has three measurements of one to four readings, and a quarter leave after
it. Twelve covariates, fifteen sites and sex make 27 columns.
"""

import numpy as np
import pandas as pd

STAGES, MARKERS, OCCASIONS = (1, 2, 3), "uvw", range(4)
COVARIATES, FACTORS = [f"c{at}" for at in range(12)], ["site", "sex"]


def reading_columns(marker, stage):
    return [f"{marker}{stage}_{occasion}" for occasion in OCCASIONS]


def records(patients, seed=0):
    generator = np.random.default_rng(seed)
    table = {name: generator.normal(size=patients) for name in COVARIATES}
    table["site"] = generator.choice([f"s{at:02}" for at in range(15)], patients)
    table["sex"] = generator.choice(["F", "M"], patients)
    outcome, in_care = table["c0"] + generator.normal(size=patients), np.ones(patients, dtype=bool)
    true = generator.normal(size=(3, patients))
    for stage in STAGES:
        true = 0.6 * true + generator.normal(0, 0.8, true.shape) + 0.2 * table["c1"]
        for marker, value in zip(MARKERS, true, strict=True):
            taken = generator.integers(1, 5, patients) * in_care
            for occasion, column in enumerate(reading_columns(marker, stage)):
                table[column] = np.where(occasion < taken, generator.normal(value, 0.7), np.nan)
        arm = generator.choice(["usual", "drug", "coach"], patients)
        blip = np.select([arm == "drug", arm == "coach"], [0.3 - 0.6 * true[0], 0.5 * true[1] + 0.3 * table["c0"]])
        outcome += in_care * (0.5 * true.sum(axis=0) + blip)
        table[f"a{stage}"] = pd.Series(arm).where(in_care)
        in_care = in_care & (generator.random(patients) < 0.75)
    return pd.DataFrame(table | {"y": outcome})


def spec(samples=200, **options):
    stages, history = [], [*COVARIATES, *FACTORS]
    for stage in STAGES:
        measurements = {f"{marker}{stage}": {"columns": reading_columns(marker, stage)} for marker in MARKERS}
        formulas = {"treatment_free": [*history, *measurements], "blip": [*measurements, "c0"]}
        declared = {"treatment": {"column": f"a{stage}", "reference": "usual"}, "measurements": measurements}
        stages.append(declared | {part: " + ".join(terms) for part, terms in formulas.items()})
        history += [*measurements, f"a{stage}"]
    stages[0] |= {"covariates": COVARIATES, "factors": FACTORS}
    return {
        "outcome": {"column": "y", "goal": "maximize"},
        "stages": stages,
        "bootstrap": {"samples": samples},
        **options,
    }


def new_patients(frame):
    """Those who reached the last stage, as `recommend` takes them."""
    for row in frame.dropna(subset="a3").to_dict("records"):
        readings = {
            f"{marker}{stage}": [row[each] for each in reading_columns(marker, stage) if not np.isnan(row[each])]
            for stage in STAGES
            for marker in MARKERS
        }
        yield {"measurements": readings, "covariates": {name: row[name] for name in COVARIATES + FACTORS}}


def plain_loop(frame, samples=200):
    """The standard errors of the first stage's blips: copy each resample's rows, calibrate, and regress backwards."""
    dummies = pd.get_dummies(frame[FACTORS], drop_first=True)
    baseline = np.column_stack([np.ones(len(frame)), frame[COVARIATES], dummies]).astype(float)
    readings = [np.dstack([frame[reading_columns(marker, stage)] for marker in MARKERS]) for stage in STAGES]
    arms = [np.column_stack([frame[f"a{stage}"] == arm for arm in ("coach", "drug")]) * 1.0 for stage in STAGES]
    reached, outcome = frame[[f"a{stage}" for stage in STAGES]].count(axis=1).to_numpy(), frame["y"].to_numpy()
    generator, draws = np.random.default_rng(0), []
    for _ in range(samples):
        drawn = generator.integers(len(frame), size=len(frame))
        drawn = drawn[np.argsort(-reached[drawn], kind="stable")]
        history, response, designs = baseline[drawn], outcome[drawn], []
        for at, stage in enumerate(STAGES):
            entrants = drawn[: np.count_nonzero(reached[drawn] >= stage)]
            history, given = history[: len(entrants)], arms[at][entrants]
            calibrated = _calibrated(readings[at][entrants], history if stage == 1 else history[:, :1])
            history = np.hstack([history, calibrated])
            designs.append((history, np.hstack([history[:, :1], calibrated, history[:, 1:2]]), given))
            history = np.hstack([history, given])
        for free, tailoring, given in reversed(designs):
            design = np.hstack([free, tailoring * given[:, :1], tailoring * given[:, 1:]])
            solution = np.linalg.solve(design.T @ design, design.T @ response[: len(design)])
            beta, psi = solution[: free.shape[1]], solution[free.shape[1] :]
            response[: len(design)] = free @ beta + (tailoring @ psi.reshape(2, -1).T).max(axis=1).clip(0)
        draws.append(psi)
    return np.std(draws, axis=0, ddof=1)


def _calibrated(readings, z):
    """From (patients, occasions, measurements), with one gain for each pattern of counts."""
    present = ~np.isnan(readings)
    counts, filled = present.sum(axis=1), np.nan_to_num(readings)
    means = filled.sum(axis=1) / counts
    errors = np.square((filled - means[:, None]) * present).sum(axis=(0, 1)) / (counts - 1).sum(axis=0)
    prior = z @ np.linalg.solve(z.T @ z, z.T @ means)
    residuals = means - prior
    sigma = residuals.T @ residuals / len(z) - np.diag(errors * np.mean(1 / counts, axis=0))
    _, examples, pattern = np.unique(counts @ [1, 5, 25], return_index=True, return_inverse=True)
    gains = np.linalg.solve(sigma + np.eye(3) * (errors / counts[examples])[:, None], sigma)
    return prior + np.einsum("pi,pij->pj", residuals, gains[pattern])


def gram_matrices(frame, samples=200):
    """The floor: a function that makes only the three regressions' symmetric products, on the 63% who are drawn."""
    generator = np.random.default_rng(0)
    shapes = [
        (terms, round(0.632 * frame[f"a{stage}"].count())) for stage, terms in zip(STAGES, (41, 46, 51), strict=True)
    ]
    designs = [generator.normal(size=shape) for shape in shapes]
    return lambda: [(design @ design.T)[0, 0] for _ in range(samples) for design in designs]
