"""Tests of the published calibration's assumptions. Each warning names the option that bears on it."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.special import fdtrc, stdtr

from qregime.regime.base.arrays import Floats, rows_of
from qregime.regime.base.document import Notice
from qregime.regime.base.errors import listed
from qregime.regime.base.linalg import correlation, unexplained
from qregime.regime.cohort import Cohort
from qregime.regime.formulas.categories import Levels
from qregime.regime.formulas.columns import indicators
from qregime.regime.learning.patients import Patients
from qregime.regime.spec.expansion import StageDesign
from qregime.regime.spec.fields import Spec

# A finding must be significant at this level over all its tests, and large enough to matter in a big cohort.
_LEVEL = 0.002
_SMALLEST_SHARE = 0.005  # of a mean reading's variance
_DECISIVE_SHARE = 0.1  # of the variance of entering a stage
_SMALLEST_OFFSET = 0.1  # of the standard deviation of the difference between two readings


def correlated_stages(patients: Patients, designs: Sequence[StageDesign], levels: Levels) -> Iterator[Notice]:
    """Does anything outside a measurement's own stage predict it? An F test on its mean reading."""
    if designs[0].spec.calibration != "stage":
        return
    tests = [test for design in designs[1:] for test in _predictability(patients, design, levels)]
    if names := [name for name, p, share in tests if p < _LEVEL / len(tests) and share > _SMALLEST_SHARE]:
        yield Notice(
            code="correlated_stages",
            message=f"Other stages' variables or treatments predict {listed(dict.fromkeys(names))}, which calibrating "
            "each stage on its own ignores. The blip coefficients can be biased. Set `calibration: history`.",
        )


def selective_entry(patients: Patients, designs: Sequence[StageDesign]) -> Iterator[Notice]:
    """Does an earlier measurement go far to decide who enters a stage? The data cannot say whether its readings or its
    true value decided, and each calibration is right for only one of the two."""
    for design in designs[1:]:
        came = patients.came_to(design)
        values, everyone = patients.take(rows_of(came)).values, patients.read_at(design)[came]
        if design.spec.naive or everyone.all():
            continue
        known = [name for stage in design.spec.stages[: design.index] for name in stage.measurements]
        for name in design.numeric_variables:
            if name not in known:
                continue
            entered, centred = everyone[read := ~np.isnan(values[name])], values[name][read] - np.nanmean(values[name])
            rest, rank = unexplained(correlation(np.cov([entered, centred, centred**2])), 0, [1, 2])
            freedom = len(entered) - rank - 1
            if (
                1 - rest > _DECISIVE_SHARE
                and fdtrc(rank, freedom, (1 - rest) * freedom / rank / max(rest, 1e-12)) < _LEVEL
            ):
                yield Notice(
                    code="selective_entry",
                    message=f"Who entered stage {design.number} depends strongly on {name!r}. If its readings decided "
                    "that, only `calibration: stage` is right. If the patient's true state did, as through a later "
                    "remission, only `calibration: history` is. The wrong one can be badly biased.",
                )


def rater_offsets(cohort: Cohort, spec: Spec) -> Iterator[Notice]:
    """Do two replicate columns differ on average? Paired t tests."""
    if spec.naive:
        return
    tests = [
        (name, columns, *_paired_difference(first - second))
        for name, each in spec.measurements.items()
        if not each.raters
        for (first, second), columns in zip(
            combinations(cohort.readings[name].T, 2), combinations(each.columns, 2), strict=True
        )
    ]
    found = {test[0]: test for test in reversed(tests) if test[2] < _LEVEL / len(tests)}
    for name, (first, second), _, gap in reversed(found.values()):
        yield Notice(
            code="rater_offset",
            message=f"{first!r} reads {abs(gap):.3g} {'higher' if gap > 0 else 'lower'} than {second!r} on average, so "
            f"they are not replicates of {name!r}. If each column is its own instrument, set `raters: true`.",
        )


def _predictability(patients: Patients, design: StageDesign, levels: Levels) -> Iterator[tuple[str, float, float]]:
    """For each measurement known at a stage: its name, a p-value, and the variance that the other stages explain."""
    values, stages = patients.take(rows_of(patients.read_at(design))).values, design.spec.stages[: design.number]
    columns: list[tuple[int, str, Floats]] = []
    for index, stage in enumerate(stages):
        columns += [(index, name, values[name]) for name in (*stage.measurements, *stage.covariates)]
        columns += [(index, name, each(values)) for name in stage.factors for each in indicators(name, levels)[1:]]
    for earlier in (stage.treatment.column for stage in stages[:-1]):
        columns += [(-1, earlier, each(values)) for each in indicators(earlier, levels)[1:]]
    table = np.array([column for _, _, column in columns])
    table = table[:, ~np.isnan(table).any(axis=0)]
    if table.shape[1] <= len(table):
        return
    correlations = correlation(np.atleast_2d(np.cov(table)))

    for at, (index, name, _) in enumerate(columns):
        if name not in design.spec.measurements:
            continue
        others = [other for other in range(len(columns)) if other != at]
        within, own_rank = unexplained(correlations, at, [other for other in others if columns[other][0] == index])
        overall, rank = unexplained(correlations, at, others)
        added, freedom = rank - own_rank, table.shape[1] - rank - 1
        if added > 0 and freedom > 0 and within > 1e-9:
            f = (within - overall) / added / (max(overall, 1e-12) / freedom)
            yield name, float(fdtrc(added, freedom, max(f, 0.0))), 1 - overall / within


def _paired_difference(differences: Floats) -> tuple[float, float]:
    """The p-value, which is 1 for a difference too small to matter, and the mean difference."""
    differences = differences[~np.isnan(differences)]
    if len(differences) < 3:
        return 1.0, 0.0
    gap, spread = float(differences.mean()), float(differences.std(ddof=1))
    if abs(gap) <= _SMALLEST_OFFSET * spread:
        return 1.0, gap
    t = abs(gap) / max(spread, 1e-100) * np.sqrt(len(differences))
    return float(2 * stdtr(len(differences) - 1, -t)), gap
