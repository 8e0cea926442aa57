"""A spec whose fields agree with each other, and whose formulas are parsed. All that can be checked without data."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from qregime.regime.base.errors import Fault, QregimeError, fault, refuse_any, suggestion
from qregime.regime.base.labels import fold
from qregime.regime.base.limits import Limits
from qregime.regime.formulas.columns import Column
from qregime.regime.formulas.expectation import MAX_MEASUREMENTS, kinks_of
from qregime.regime.formulas.expression import Expression
from qregime.regime.formulas.terms import Term, formula_text, parse_formula, with_intercept
from qregime.regime.spec.fields import Spec


@dataclass(frozen=True)
class Formulas:
    """One stage's terms. `propensity` is empty unless the method is dWOLS."""

    treatment_free: tuple[Term, ...]
    blip: tuple[Term, ...]
    propensity: tuple[Term, ...]


@dataclass(frozen=True)
class Plan:
    spec: Spec
    """With every default written out, so that a stored model does not depend on a later release's defaults."""
    formulas: tuple[Formulas, ...]
    limits: Limits

    @classmethod
    def of(cls, spec: Spec, limits: Limits) -> "Plan":
        _check_size(spec, limits)
        faults = [*_option_faults(spec), *_naming_faults(spec)]
        formulas: list[Formulas] = []
        history: list[Term] = []
        for index, stage in enumerate(spec.stages):
            own: list[Term] = [(Expression.variable(name),) for name in stage.variables]
            history += own
            formulas.append(
                Formulas(
                    treatment_free=_parse(spec, index, "treatment_free", limits, faults) or with_intercept(history),
                    blip=_parse(spec, index, "blip", limits, faults) or with_intercept(own),
                    propensity=_parse(spec, index, "propensity", limits, faults),
                )
            )
            history += [(Expression.variable(stage.treatment.column), *term) for term in formulas[-1].blip]
        refuse_any("invalid_spec", faults)
        return cls(_with_defaults(spec, formulas), tuple(formulas), limits)


def _with_defaults(spec: Spec, formulas: list[Formulas]) -> Spec:
    stages = tuple(
        stage.model_copy(
            update={
                "treatment_free": stage.treatment_free or formula_text(parsed.treatment_free),
                "blip": stage.blip or formula_text(parsed.blip),
            }
        )
        for stage, parsed in zip(spec.stages, formulas, strict=True)
    )
    pseudo_outcome = spec.pseudo_outcome or ("observed" if spec.method == "dwols" else "predicted")
    return spec.model_copy(update={"stages": stages, "pseudo_outcome": pseudo_outcome})


def _check_size(spec: Spec, limits: Limits) -> None:
    limits.check("max_stages", len(spec.stages), "spec.stages", "stages")
    limits.check("max_resamples", spec.bootstrap.samples, "spec.bootstrap.samples", "resamples")
    limits.check("max_terms", sum(len(stage.variables) for stage in spec.stages), "spec.stages", "variables")
    for index, stage in enumerate(spec.stages):
        for name, each in stage.measurements.items():
            limits.check("max_readings", len(each.columns), f"spec.stages[{index}].measurements.{name}", "columns")


def _option_faults(spec: Spec) -> Iterator[Fault]:
    exact = f"has no meaning with calibration {spec.calibration!r}, which takes readings as exact."
    if spec.outcome.per_stage is not None and len(spec.outcome.per_stage) != len(spec.stages):
        yield fault("spec.outcome.per_stage", f"Give one column for each of the {len(spec.stages)} stages.")
    if spec.naive and spec.nonlinear == "expected":
        yield fault("spec.nonlinear", f"`expected` {exact}")
    if spec.method == "dwols" and spec.pseudo_outcome == "predicted":
        yield fault("spec.pseudo_outcome", "`dwols` is doubly robust only with the `observed` pseudo-outcome.")
    for index, stage in enumerate(spec.stages):
        location = f"spec.stages[{index}]"
        if spec.method == "dwols" and stage.propensity is None:
            yield fault(f"{location}.propensity", "`dwols` needs a propensity formula at every stage.")
        if spec.method != "dwols" and stage.propensity is not None:
            yield fault(f"{location}.propensity", "A propensity formula is used only with the method `dwols`.")
        for name, each in stage.measurements.items():
            if spec.naive and (each.raters or each.error_sd is not None):
                yield fault(f"{location}.measurements.{name}", f"`{'raters' if each.raters else 'error_sd'}` {exact}")
            elif not spec.naive and len(each.columns) == 1 and each.error_sd is None:
                message = (
                    "One column says nothing about its error. Add replicates or `error_sd`, or make it a covariate."
                )
                yield fault(f"{location}.measurements.{name}", message)


def _naming_faults(spec: Spec) -> Iterator[Fault]:
    names = Counter(name for stage in spec.stages for name in (*stage.variables, stage.treatment.column))
    repeated = [name for name, count in names.items() if count > 1]
    for name in repeated:
        yield fault("spec.stages", f"{name!r} is declared more than once. A name can be used from its stage on.")
    if "Intercept" in names:
        yield fault("spec.stages", "'Intercept' is the name of the constant term. Rename the variable.")
    columns = [*spec.label_columns, *(column for stage in spec.stages for column in stage.number_columns)]
    for index, column in enumerate(spec.outcome.columns):
        # A stage's own outcome is known to later stages, so it may be one of their inputs too.
        if spec.outcome.column or not any(column in stage.number_columns for stage in spec.stages[index + 1 :]):
            columns.append(column)
    uses = Counter(map(fold, columns))
    for column in {fold(column): column for column in columns}.values():
        if (uses[fold(column)] > 1 or spec.outcome.columns.count(column) > 1) and column not in repeated:
            yield fault("spec", f"The column {column!r} is used more than once. Each column has one role.")


def _parse(spec: Spec, index: int, part: str, limits: Limits, faults: list[Fault]) -> tuple[Term, ...]:
    """The terms of a stage's formula, or none if it is absent. What is wrong with it goes to `faults`."""
    text, location = getattr(spec.stages[index], part), f"spec.stages[{index}].{part}"
    if text is None:
        return ()
    try:
        terms = parse_formula(text, location, limits)
    except QregimeError as error:
        if error.code == "limit_exceeded":
            raise
        faults += error.errors
        return ()
    faults += [fault(location, message) for message in dict.fromkeys(_formula_problems(spec, index, terms))]
    return terms


def _formula_problems(spec: Spec, index: int, terms: tuple[Term, ...]) -> Iterator[str]:
    known = {name for stage in spec.stages[: index + 1] for name in stage.variables}
    known |= {stage.treatment.column for stage in spec.stages[:index]}
    for term in terms:
        for factor in term:
            for name in factor.variables:
                if name not in known:
                    yield _why_unknown(spec, index, name, known)
                elif not factor.is_variable and name in spec.label_columns:
                    yield f"{name!r} is a category, so it cannot stand inside {factor.label}. Join it with ':' instead."
        if spec.nonlinear == "expected":
            yield from _quadrature_problems(Column.of(term, spec.measurements))


def _why_unknown(spec: Spec, index: int, name: str, known: set[str]) -> str:
    if name in spec.outcome.columns:
        return f"{name!r} is the outcome, which is not known when treatment is chosen."
    if name == spec.stages[index].treatment.column:
        return f"{name!r} is this stage's treatment. Leave it out: the blip is multiplied by it already."
    for number, stage in enumerate(spec.stages, start=1):
        if name in (*stage.variables, stage.treatment.column):
            return f"{name!r} belongs to stage {number}, and is not known yet at stage {index + 1}."
    for measurement, each in spec.measurements.items():
        if name in each.columns:
            return f"{name!r} is a reading of the measurement {measurement!r}. Use the measurement's name."
    return f"{name!r} is not declared as a measurement, covariate or factor.{suggestion(name, sorted(known))}"


def _quadrature_problems(column: Column) -> Iterator[str]:
    if column.degree > 1 and len(column.measurements) > MAX_MEASUREMENTS:
        yield f"With `nonlinear: expected` a term can hold {MAX_MEASUREMENTS} measurements; {column.name} has more."
    if any(kink.degree(column.measurements) > 1 for kink in kinks_of(column)):
        yield (
            f"With `nonlinear: expected`, comparisons and abs() must be linear in the measurements, unlike in "
            f"{column.name}. Write I(x > 2.72) for I(log(x) > 1)."
        )
