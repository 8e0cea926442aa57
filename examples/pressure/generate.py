"""Writes visits.csv: a simulated blood pressure clinic, a row a visit. No real patient or drug effect is in it.

A high reading is repeated at another visit. The first drug is chosen at random, but no one with gout gets a thiazide.
At the review, those whose mean reading is under 140 continue, and the others get a higher dose or a second drug.
Younger patients are more often lost. The outcome is the pressure after a year; lower is better.
"""

from pathlib import Path

import numpy as np
import pandas as pd

PATIENTS = 3000
ERROR_SD = 8.0


def first_effect(drug, sbp, age):
    """On the pressure at the review, against an ACE inhibitor."""
    return {"ACE inhibitor": 0.0, "calcium blocker": -0.5 * (age - 58), "thiazide": 1 - 0.55 * (sbp - 156)}[drug]


def second_effect(step, sbp):
    """On the pressure after a year, against carrying on."""
    return {"continue": 0.0, "higher dose": -7.0, "second drug": -7 - 0.6 * (sbp - 146)}[step]


def read(generator, true, high):
    """Up to three readings, for as long as the last one is high."""
    readings = []
    while not readings or (len(readings) < 3 and readings[-1] >= high):
        readings.append(round(generator.normal(true, ERROR_SD)))
    return readings


def visits(generator, age, gout):
    """Each visit's phase, day, reading and prescription."""
    sbp1 = generator.normal(156 + 0.15 * (age - 58), 11)
    drug = generator.choice(["ACE inhibitor", "calcium blocker", *([] if gout else ["thiazide"])])
    for visit, reading in enumerate(read(generator, sbp1, high=150)):
        yield "baseline", 7 * visit, reading, drug
    leaving = 0.06 if age >= 50 else 0.12
    if generator.random() < leaving:
        return

    sbp2 = generator.normal(143 + 0.7 * (sbp1 - 156) + first_effect(drug, sbp1, age), 7)
    readings = read(generator, sbp2, high=140)
    step = "continue" if np.mean(readings) < 140 else generator.choice(["higher dose", "second drug"])
    for visit, reading in enumerate(readings):
        yield "review", 90 + 7 * visit, reading, step
    if generator.random() < leaving:
        return

    final = generator.normal(141 + 0.85 * (sbp2 - 143) + second_effect(step, sbp2), 4)
    yield "final", 365, round(generator.normal(final, ERROR_SD)), None


def simulate_clinic(patients=PATIENTS, seed=0):
    generator, rows = np.random.default_rng(seed), []
    for patient in range(1, patients + 1):
        age, gout = generator.integers(35, 82), int(generator.random() < 0.12)
        rows += [(patient, age, gout, *visit) for visit in visits(generator, age, gout)]
    return pd.DataFrame(rows, columns=["patient", "age", "gout", "phase", "day", "sbp", "prescribed"])


if __name__ == "__main__":
    simulate_clinic().to_csv(Path(__file__).with_name("visits.csv"), index=False)
