"""Each stage's model, once the levels of factors and treatments are known. Fitting and recommending share it."""

from dataclasses import dataclass
from functools import cached_property

from qregime.regime.calibration.signals import Measured
from qregime.regime.errors import QregimeError
from qregime.regime.formulas.columns import Column, Factor, Levels, count_columns, expand, indicators, variables_of
from qregime.regime.formulas.expression import Expression
from qregime.regime.plan import Plan
from qregime.regime.spec import Spec


@dataclass(frozen=True)
class StageDesign:
    """Q(h, a) = β'·treatment_free(h) + ψ_a'·blip(h), where ψ of the reference treatment is 0."""

    index: int
    treatment: str
    treatments: tuple[str, ...]
    treatment_free: tuple[Column, ...]
    blip: tuple[Column, ...]
    propensity: tuple[Column, ...]
    measured: tuple[Measured, ...]
    """The measurements that this stage calibrates."""
    given: tuple[Column, ...]
    """The error-free variables, Z, that it calibrates them on."""

    @property
    def number(self) -> int:
        return self.index + 1

    @property
    def location(self) -> str:
        return f"spec.stages[{self.index}]"

    @property
    def columns(self) -> tuple[Column, ...]:
        return (*self.treatment_free, *self.blip, *self.propensity, *self.given)

    def numeric_variables(self, spec: Spec) -> list[str]:
        """The measurements and covariates that the stage's answer depends on."""
        used = variables_of((*self.treatment_free, *self.blip, *self.given))
        names = dict.fromkeys((*used, *(each.name for each in self.measured)))
        return [name for name in names if name not in spec.label_columns]

    @cached_property
    def blip_terms(self) -> tuple[tuple[str, str], ...]:
        """The treatment and term of each blip coefficient."""
        return tuple((treatment, column.name) for treatment in self.treatments[1:] for column in self.blip)

    @cached_property
    def regressors(self) -> tuple[str, ...]:
        """The names of the regression's columns: β's, then ψ's."""
        blip = (f"{self.treatment}[{treatment}]:{term}" for treatment, term in self.blip_terms)
        return (*(column.name for column in self.treatment_free), *(name.removesuffix(":Intercept") for name in blip))


def stage_designs(plan: Plan, levels: Levels) -> tuple[StageDesign, ...]:
    return tuple(_stage_design(plan, index, levels) for index in range(len(plan.formulas)))


def _stage_design(plan: Plan, index: int, levels: Levels) -> StageDesign:
    spec, formulas, location = plan.spec, plan.formulas[index], f"spec.stages[{index}]"
    treatment = spec.stages[index].treatment.column
    treatments = levels[treatment]
    if spec.method == "dwols" and len(treatments) > 2:
        message = f"`dwols` takes two treatments a stage, and {treatment!r} has {len(treatments)}."
        raise QregimeError.at("invalid_spec", f"{location}.treatment", message)

    covered = () if spec.naive else range(0 if spec.calibration == "history" else index, index + 1)
    measured = tuple(Measured(name, at, each) for at in covered for name, each in spec.stages[at].measurements.items())
    given: list[Factor] = []
    if measured:
        categories = [name for at in covered for name in spec.stages[at].factors]
        categories += [spec.stages[at].treatment.column for at in covered[:-1]]
        given += [Expression.variable(name) for at in covered for name in spec.stages[at].covariates]
        given += [indicator for name in categories for indicator in indicators(name, levels)[1:]]

    terms = count_columns(formulas.treatment_free, levels) + (len(treatments) - 1) * count_columns(
        formulas.blip, levels
    )
    widest = max(terms, count_columns(formulas.propensity, levels), len(given))
    plan.limits.check("max_terms", widest, location, "terms after expansion")

    error_prone = () if spec.naive else tuple(spec.measurements)
    return StageDesign(
        index=index,
        treatment=treatment,
        treatments=treatments,
        treatment_free=expand(formulas.treatment_free, levels, error_prone),
        blip=expand(formulas.blip, levels, error_prone),
        propensity=expand(formulas.propensity, levels, error_prone),
        measured=measured,
        given=tuple(Column.of([factor], ()) for factor in given),
    )
