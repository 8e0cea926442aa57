"""From a table to a cohort, or to every fault that was found."""

from collections.abc import Iterator, Mapping

import numpy as np

from qregime.regime.base.arrays import Mask
from qregime.regime.base.errors import fault, refuse_any
from qregime.regime.cohort import Cohort, Course
from qregime.regime.spec.plan import Plan
from qregime.tables.categories import Categories
from qregime.tables.course import FollowUp
from qregime.tables.flow import loss_warnings, patient_flow
from qregime.tables.judging import Judge, check_labels
from qregime.tables.options import ReadRequest
from qregime.tables.table import Table

_FEWEST_CLUSTERS = 3


def check_table(table: Table, request: ReadRequest) -> Cohort:
    if not len(table.rows):
        refuse_any("invalid_data", [*table.faults, fault("data", "The table has no patients.")])
    plan, spec, judge = request.plan, request.spec, Judge(table, request)
    followed = FollowUp(judge, plan)
    counted = followed.stages[0].entered & (~followed.lost if spec.missing == "drop" else True)
    if not counted.any():
        cause = "lacks the outcome or an input" + " or is ineligible" * (spec.stages[0].eligible is not None)
        judge.fault("", f"Every patient {cause}, so none is left to fit.")
        judge.refuse()
    kept = followed.usable if spec.calibrates_all_read else counted
    categories = dict(_levels(judge, followed, plan, counted, kept))
    judge.refuse()
    levels = {name: each.labels for name, each in categories.items()}
    for index in range(len(spec.stages)):
        check_labels(plan, index, levels)

    rows = slice(None) if kept.all() else np.flatnonzero(kept)
    clusters = None if followed.clusters is None else np.unique(followed.clusters[rows], return_inverse=True)[1]
    flow = tuple(patient_flow(followed, levels))
    cohort = Cohort(
        outcome=np.where(followed.lost | ~counted, np.nan, followed.outcome)[rows],
        readings={name: each[:, rows].T for name, each in followed.readings.items()},
        covariates={name: each[rows] for name, each in followed.numbers.items()},
        codes={name: each.codes[rows] for name, each in categories.items()},
        levels=levels,
        rows=table.rows[rows],
        course=Course(
            counted=counted[rows],
            read=np.array([each[rows] for each in _read(followed, plan, categories)]).T,
            eligible=np.array([stage.eligibility[rows] for stage in followed.stages]).T,
            openness={
                stage.column: stage.openness_of(levels[stage.column])[rows]
                for stage in followed.stages
                if stage.restricted
            },
        ),
        clusters=clusters,
        weights=None if followed.weights is None else followed.weights[rows],
        flow=flow,
        dropped=int((followed.lost & ~counted).sum()),
        notices=(*followed.notices, *loss_warnings(flow, spec)),
    )
    _check_design(judge, cohort, plan)
    return cohort


def _levels(
    judge: Judge, followed: FollowUp, plan: Plan, counted: Mask, kept: Mask
) -> Iterator[tuple[str, Categories]]:
    """Each category with the labels that the fit will meet, and a treatment's reference first."""
    for stage, conditions, steps in zip(plan.spec.stages, plan.conditions, followed.stages, strict=True):
        for name in filter(followed.categories.__contains__, (*stage.factors, *conditions.factors)):
            factor = followed.categories[name].among(kept)
            if len(factor.labels) == 1 and name in stage.factors:
                judge.fault(name, "Every patient has the same level, so this factor is constant. Leave it out.")
            yield name, factor
        if given := followed.categories.get(steps.column):
            fitted = given.among(steps.entered & counted).labels
            same = np.isin(given.codes, [given.labels.index(each) for each in fitted])
            yield steps.column, judge.arms(stage.treatment, given.among(steps.entered & kept & same), counted)


def _read(followed: FollowUp, plan: Plan, categories: Mapping[str, Categories]) -> Iterator[Mask]:
    """Who each stage is calibrated on."""
    spec, first = plan.spec, plan.conditions[0].eligible
    # Leaving out by declared, error-free variables selects on Z alone, which calibration allows for.
    by_z = first is not None and set(first.variables) <= {*spec.stages[0].covariates, *spec.stages[0].factors}
    for index, stage in enumerate(followed.stages):
        read = stage.reached if spec.calibrates_all_read else stage.entered
        if by_z and not index:
            read = stage.eligibility == 1
        for name in plan.calibration_inputs(index):
            read = read & ~followed.lacks(name)
        for earlier in followed.stages[:index]:
            read = read & (categories[earlier.column].codes >= 0)
        yield read


def _check_design(judge: Judge, cohort: Cohort, plan: Plan) -> None:
    for index, stage in enumerate(plan.spec.stages):
        if not cohort.choosers(stage.treatment.column).any():
            message = "No patient had two open options, so there is nothing to learn. Check the conditions."
            refuse_any("invalid_spec", [fault(f"spec.stages[{index}].treatment.allowed", message)])
    if cohort.clusters is not None and len(np.unique(cohort.clusters[cohort.course.counted])) < _FEWEST_CLUSTERS:
        message = (
            f"Fewer than {_FEWEST_CLUSTERS} clusters say nothing of how clusters vary. If treatments were compared "
            "within each, make it a factor instead; the intervals are then about these clusters alone."
        )
        judge.fault(plan.spec.cluster or "", message)
        judge.refuse()
