"""The whole fit: the point estimate, the bootstrap, and what a statistician should see beside them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
from threadpoolctl import ThreadpoolController

from qregime.regime.base.errors import QregimeError
from qregime.regime.base.least_squares import aliasing_error
from qregime.regime.cohort import Cohort
from qregime.regime.diagnostics import descriptives
from qregime.regime.diagnostics.assumptions import correlated_stages, rater_offsets, selective_entry
from qregime.regime.diagnostics.warnings import bootstrap_warnings, cohort_warnings, sequence_warnings, stage_warnings
from qregime.regime.formulas.columns import Column, Levels
from qregime.regime.inference.bootstrap import Uncertainty, bootstrap
from qregime.regime.learning.fixed_regimes import FixedRegimes
from qregime.regime.learning.induction import Learned, StageFit, learn
from qregime.regime.learning.patients import Patients
from qregime.regime.model.parts import BlipCoefficient, Coefficient, Comparison, Estimate, FittedStage, Provenance
from qregime.regime.model.stored import FittedRegime
from qregime.regime.spec.expansion import StageDesign, check_size, stage_designs
from qregime.regime.spec.fields import Spec, Treatment
from qregime.regime.spec.plan import Plan
from qregime.version import __version__


def fit_regime(cohort: Cohort, plan: Plan, progress: Callable[[float], None] = lambda share: None) -> FittedRegime:
    """`progress` is told the share of the bootstrap that is done."""
    with _blas().limit(limits=1):
        patients, designs = prepare(cohort, plan)
        fixed = FixedRegimes.of(cohort, designs)
        point = _point_estimate(patients, designs, fixed)
        near_ties = [None, *map(descriptives.near_ties, point.stages[1:])]
        uncertainty = bootstrap(
            lambda weights: learn(patients, designs, weights, fixed),
            point,
            len(patients),
            max(each or 0.0 for each in near_ties),
            progress,
        )
        parts = zip(point.stages, _naive_blips(patients, designs), near_ties, strict=True)
        stages = tuple(_stage(fit, naive, ties, uncertainty, cohort) for fit, naive, ties in parts)
        warnings = (
            *cohort.notices,
            *cohort_warnings(len(cohort), cohort.dropped),
            *correlated_stages(patients, designs, cohort.levels),
            *selective_entry(patients, designs),
            *rater_offsets(cohort, plan.spec),
            *(notice for pair in zip(designs, stages, strict=True) for notice in stage_warnings(plan, *pair)),
            *(notice for pair in pairwise(stages) for notice in sequence_warnings(*pair)),
            *bootstrap_warnings(uncertainty.summary, has_intervals=bool(uncertainty.spreads)),
        )
    [value], values, gains = (uncertainty.estimates((kind, 0)) for kind in ("value", "comparators", "gains"))
    comparisons = zip([None, *fixed.labels], values, gains, strict=True)
    return FittedRegime(
        spec=_with_references(plan.spec, cohort.levels),
        patients=len(cohort),
        dropped_patients=cohort.dropped,
        value=value,
        comparisons=tuple(Comparison(treatments=each, value=value, gain=gain) for each, value, gain in comparisons),
        stages=stages,
        bootstrap=uncertainty.summary,
        warnings=warnings,
        provenance=Provenance(data_sha256=cohort.sha256(), seed=plan.spec.bootstrap.seed, software_version=__version__),
    )


def check_estimable(cohort: Cohort, plan: Plan) -> None:
    """Raise what `fit_regime` would, without the cost of its bootstrap."""
    with _blas().limit(limits=1):
        _point_estimate(*prepare(cohort, plan), FixedRegimes())


@cache
def _blas() -> ThreadpoolController:
    """A fit's matrices are too small to gain from threads, and two fits on one host would fight over the cores."""
    return ThreadpoolController().select(user_api="blas")


def prepare(cohort: Cohort, plan: Plan) -> tuple[Patients, tuple[StageDesign, ...]]:
    unseen = [cohort.unseen_levels(stage.treatment.column) for stage in plan.spec.stages]
    designs = stage_designs(plan, cohort.levels, unseen)
    check_size(len(cohort), designs, plan)
    return Patients.of(cohort, designs), designs


def _point_estimate(patients: Patients, designs: Sequence[StageDesign], fixed: FixedRegimes) -> Learned:
    """A resample may lose a column, but among the patients themselves each must be estimable."""
    point = learn(patients, designs, np.ones(len(patients)), fixed)
    for design, fit in zip(designs, point.stages, strict=True):
        if fit.calibration and fit.calibration.aliases:
            names = [column.name for column in design.predictors]
            raise aliasing_error(fit.calibration.aliases, names, design.location, design.calibrated_on)
        if fit.aliases:
            raise aliasing_error(fit.aliases, design.regressors, design.location, design.fitted_on)
    return point


def _naive_blips(patients: Patients, designs: Sequence[StageDesign]) -> list[list[Estimate]]:
    """With mean readings taken as exact. One can fall outside a term's domain where its calibrated value does not."""
    if any(design.measured for design in designs):
        uncalibrated = [replace(design, measured=(), expected=False) for design in designs]
        with suppress(QregimeError):
            naive = learn(patients, uncalibrated, np.ones(len(patients)), FixedRegimes())
            return [[Estimate(estimate=each) for each in fit.q.psi[1:].ravel().tolist()] for fit in naive.stages]
    return [[] for _ in designs]


def _stage(
    fit: StageFit, naive: list[Estimate], near_ties: float | None, uncertainty: Uncertainty, cohort: Cohort
) -> FittedStage:
    design = fit.q.design
    calibration = fit.calibration and fit.calibration.law.stored(fit.calibration.z, fit.calibration.weights)
    return FittedStage(
        stage=design.number,
        patients=fit.history.patients,
        treatments=design.treatments,
        calibration=calibration,
        reliability=descriptives.reliability(fit.calibration, calibration) if fit.calibration and calibration else (),
        treatment_free=_named(design.treatment_free, uncertainty.estimates(("treatment_free", design.index))),
        blip=_blip(design, uncertainty.estimates(("blip", design.index))),
        blip_covariance=uncertainty.blip_covariance(design.index),
        naive_blip=_blip(design, naive),
        propensity=_named(design.propensity, uncertainty.estimates(("propensity", design.index))),
        near_ties=near_ties,
        arms=descriptives.arms(fit, cohort),
        factors=descriptives.factors(design.spec.stages[design.index].factors, cohort),
        unseen_levels=cohort.unseen_levels(design.treatment),
        variables=descriptives.variables(fit.history),
        residuals=descriptives.residuals(fit),
    )


def _named(columns: Sequence[Column], estimates: Sequence[Estimate]) -> tuple[Coefficient, ...]:
    return tuple(Coefficient(term=column.name, **vars(each)) for column, each in zip(columns, estimates, strict=True))


def _blip(design: StageDesign, estimates: Sequence[Estimate]) -> tuple[BlipCoefficient, ...]:
    terms = zip(design.blip_terms, estimates, strict=bool(estimates))
    return tuple(BlipCoefficient(treatment=treatment, term=term, **vars(each)) for (treatment, term), each in terms)


def _with_references(spec: Spec, levels: Levels) -> Spec:
    treatments = (
        Treatment(column=each.treatment.column, reference=levels[each.treatment.column][0]) for each in spec.stages
    )
    stages = tuple(
        stage.model_copy(update={"treatment": each}) for stage, each in zip(spec.stages, treatments, strict=True)
    )
    return spec.model_copy(update={"stages": stages})
