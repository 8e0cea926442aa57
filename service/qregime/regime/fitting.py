"""From a checked cohort to a regime: the point estimate, the bootstrap, and the diagnostics."""

from collections.abc import Callable, Sequence
from itertools import pairwise

from qregime.regime.cohort import Cohort
from qregime.regime.design import StageDesign
from qregime.regime.diagnostics.assumptions import correlated_stages, rater_offsets, selective_entry
from qregime.regime.diagnostics.summaries import StageSummaries
from qregime.regime.diagnostics.warnings import bootstrap_warnings, cohort_warnings, sequence_warnings, stage_warnings
from qregime.regime.estimation.inference import Inference
from qregime.regime.estimation.q_learning import Estimator
from qregime.regime.formulas.columns import Column, Levels
from qregime.regime.plan import Plan
from qregime.regime.regime import Regime
from qregime.regime.results import BlipCoefficient, Coefficient, Comparison, Estimate, FittedStage, Provenance
from qregime.regime.spec import Spec, Treatment
from qregime.version import __version__


def check_estimable(cohort: Cohort, plan: Plan) -> None:
    """Raise what `fit_regime` would, without the cost of its bootstrap."""
    Estimator(cohort, plan).fit_data()


def fit_regime(cohort: Cohort, plan: Plan, progress: Callable[[float], None] = lambda share: None) -> Regime:
    """`progress` is told the share of the bootstrap that is done."""
    estimator = Estimator(cohort, plan)
    designs, point = estimator.designs, estimator.fit_data()
    summaries = [StageSummaries(estimator, design, fit) for design, fit in zip(designs, point.stages, strict=True)]
    inference = Inference(estimator, point, max(each.near_ties or 0.0 for each in summaries), progress)
    stages = tuple(_stage(*parts, inference, cohort.levels) for parts in zip(designs, summaries, strict=True))

    fixed = estimator.fixed_regimes.labels(designs, estimator.sample)
    comparisons = zip([None, *fixed], inference.estimates("comparators"), inference.estimates("gains"), strict=True)
    return Regime(
        spec=_with_references(plan.spec, cohort.levels),
        patients=len(cohort),
        dropped_patients=cohort.dropped,
        value=inference.estimates("value")[0],
        comparisons=tuple(Comparison(treatments=each, value=value, gain=gain) for each, value, gain in comparisons),
        stages=stages,
        bootstrap=inference.summary,
        warnings=(
            *cohort.notices,
            *cohort_warnings(len(cohort), cohort.dropped),
            *correlated_stages(estimator, cohort.levels),
            *selective_entry(estimator),
            *rater_offsets(estimator),
            *(notice for parts in zip(designs, stages, strict=True) for notice in stage_warnings(plan, *parts)),
            *(notice for pair in pairwise(stages) for notice in sequence_warnings(*pair)),
            *bootstrap_warnings(inference.summary, has_intervals=inference.has_intervals),
        ),
        provenance=Provenance(data_sha256=cohort.sha256(), seed=plan.spec.bootstrap.seed, software_version=__version__),
    )


def _stage(design: StageDesign, summaries: StageSummaries, inference: Inference, levels: Levels) -> FittedStage:
    free = len(design.treatment_free)
    coefficients = inference.estimates("coefficients", design.index)
    covariance = inference.covariance("coefficients", design.index)
    arms = summaries.arms()
    return FittedStage(
        stage=design.number,
        patients=sum(arm.patients for arm in arms),
        treatments=design.treatments,
        calibration=summaries.calibration(),
        reliability=summaries.reliability(),
        treatment_free=_named(design.treatment_free, coefficients[:free]),
        blip=_blip(design, coefficients[free:]),
        blip_covariance=None if covariance is None else covariance[free:, free:].tolist(),
        naive_blip=_blip(design, inference.estimates("naive", design.index)[free:]),
        propensity=_named(design.propensity, inference.estimates("propensity", design.index)),
        near_ties=summaries.near_ties,
        arms=arms,
        factors=summaries.factors(levels),
        unseen_levels=summaries.unseen_levels(),
        variables=summaries.variables(),
        residuals=summaries.residuals(),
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
