"""Writes trial.csv: a simulated two-stage depression trial in the shape of STAR*D. No real patient is in it.

Severity (0 to 27) and its weekly slope are each rated by a clinician and by the patient, with errors that correlate
within a rater. Patients who remit leave after stage 1. The outcome is functioning (0 to 40; lower is better).
"""

from pathlib import Path

import numpy as np
import pandas as pd

PATIENTS = 1500
# The effect of an SSRI on a stage's score: an intercept, then slopes on severity, its slope and a wish to switch.
BLIPS = {1: (9.0, -0.75, 1.0, 2.0), 2: (-22.0, 1.6, -2.0, 2.0)}


def simulate_stage(generator, number, mean_severity):
    severity = generator.normal(mean_severity, 3.5, PATIENTS)
    slope = generator.normal(-0.4, 0.6, PATIENTS)
    switch = generator.random(PATIENTS) < 0.4
    ssri = generator.random(PATIENTS) < 0.5
    blip = np.dot(BLIPS[number], [np.ones(PATIENTS), severity, slope, switch])
    score = 6 + 0.9 * severity + 1.5 * slope + ssri * blip + generator.normal(0, 3.5, PATIENTS)

    columns = {}
    for rater, absent in (("clinician", 0.0), ("self", 0.1)):
        errors = generator.multivariate_normal([0, 0], [[2.4**2, 0.3], [0.3, 0.4**2]], PATIENTS, method="cholesky").T
        missed = np.where(generator.random(PATIENTS) < absent, np.nan, 0.0)
        columns[f"severity{number}_{rater}"] = np.clip(np.round(severity + errors[0]), 0, 27) + missed
        columns[f"slope{number}_{rater}"] = np.round(slope + errors[1], 2) + missed
    columns[f"preference{number}"] = np.where(switch, "switch", "augment")
    columns[f"treatment{number}"] = np.where(ssri, "SSRI", "non-SSRI")
    columns[f"functioning{number}"] = np.clip(np.round(score), 0, 40)
    return pd.DataFrame(columns)


def simulate_trial(seed=0):
    generator = np.random.default_rng(seed)
    first, second = simulate_stage(generator, 1, 14.0), simulate_stage(generator, 2, 13.0)
    remitted = generator.random(PATIENTS) < np.where(first["preference1"] == "switch", 0.35, 0.45)
    return first.join(second[~remitted]).rename_axis("patient").rename(lambda row: row + 1)


if __name__ == "__main__":
    simulate_trial().to_csv(Path(__file__).with_name("trial.csv"), float_format="%g")
