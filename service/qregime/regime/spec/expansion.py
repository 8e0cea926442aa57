"""Each stage's model, once the levels of factors and treatments are known. Fitting and recommending share it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from qregime.regime.base.arrays import Integers
from qregime.regime.base.errors import QregimeError
from qregime.regime.formulas.columns import INTERCEPT, Coding, Column, Factor, Levels, indicators, variables_of
from qregime.regime.formulas.expectation import count_nodes
from qregime.regime.formulas.expression import Expression
from qregime.regime.spec.fields import Spec
from qregime.regime.spec.plan import Plan
from qregime.regime.spec.signals import Measured, Signal, loadings, signals_of


@dataclass(frozen=True)
class StageDesign:
    """Q(h, a) = β'·treatment_free(h) + ψ_a'·blip(h), where ψ of the reference treatment is 0."""

    spec: Spec
    index: int
    treatment: str
    treatments: tuple[str, ...]
    earlier_treatments: tuple[str, ...]
    """Those of the stage before."""
    expected: bool
    """Whether terms are averaged over the true values, rather than taken at X̂."""
    treatment_free: tuple[Column, ...]
    blip: tuple[Column, ...]
    propensity: tuple[Column, ...]
    measured: tuple[Measured, ...]
    """The measurements that this stage calibrates."""
    given: tuple[Column, ...]
    """The error-free variables, Z, that it calibrates them on."""
    unseen: Mapping[str, frozenset[int]]
    """The codes of earlier treatments, and of factors that it uses, that none of its patients has."""

    @property
    def number(self) -> int:
        return self.index + 1

    @cached_property
    def fitted_on(self) -> str:
        return f"patients of stage {self.number}"

    @cached_property
    def calibrated_on(self) -> str:
        return f"patients that stage {self.number} is calibrated on"

    @cached_property
    def may_be_undefined(self) -> dict[str, list[tuple[int, Column]]]:
        """For each formula, the columns whose values must be checked, and their positions."""
        parts = {"treatment_free": self.treatment_free, "blip": self.blip, "propensity": self.propensity}
        return {part: [pair for pair in enumerate(each) if pair[1].may_be_undefined] for part, each in parts.items()}

    @cached_property
    def predictors(self) -> tuple[Column, ...]:
        """(1, Z)."""
        return (INTERCEPT, *self.given)

    @cached_property
    def location(self) -> str:
        return f"spec.stages[{self.index}]"

    @property
    def columns(self) -> tuple[Column, ...]:
        return (*self.treatment_free, *self.blip, *self.propensity, *self.given)

    @cached_property
    def signals(self) -> tuple[Signal, ...]:
        return signals_of(self.measured)

    @cached_property
    def own_signals(self) -> tuple[Signal, ...]:
        return tuple(signal for signal in self.signals if signal.measured.stage == self.index)

    @cached_property
    def loadings(self) -> Integers:
        return loadings(self.signals)

    @cached_property
    def calibrated_stages(self) -> tuple[int, ...]:
        """The stages whose readings its calibration uses."""
        return tuple(dict.fromkeys(each.stage for each in self.measured))

    @cached_property
    def numeric_variables(self) -> list[str]:
        """The measurements and covariates that the stage's answer depends on."""
        used = variables_of((*self.treatment_free, *self.blip, *self.given))
        names = dict.fromkeys((*used, *(each.name for each in self.measured)))
        return [name for name in names if name not in self.spec.label_columns]

    @cached_property
    def blip_terms(self) -> tuple[tuple[str, str], ...]:
        """The treatment and term of each blip coefficient."""
        return tuple((treatment, column.name) for treatment in self.treatments[1:] for column in self.blip)

    @cached_property
    def regressors(self) -> tuple[str, ...]:
        """The names of the regression's columns: β's, then ψ's."""
        blip = (f"{self.treatment}[{treatment}]:{term}" for treatment, term in self.blip_terms)
        return (*(column.name for column in self.treatment_free), *(name.removesuffix(":Intercept") for name in blip))


def stage_designs(plan: Plan, levels: Levels, unseen: Sequence[Levels]) -> tuple[StageDesign, ...]:
    """`unseen` has, for each stage, the levels that none of its patients has. They get no column there."""
    return tuple(_stage_design(plan, index, levels, each) for index, each in enumerate(unseen))


def check_size(patients: int, designs: Sequence[StageDesign], plan: Plan) -> None:
    terms = sum(max(len(design.regressors), len(design.given), len(design.propensity)) for design in designs)
    plan.limits.check("max_cells", patients * terms, "spec.stages", "patients × terms")
    if plan.spec.nonlinear == "expected":
        terms += sum(count_nodes(column) for design in designs for column in design.columns if column.degree > 1)
    work = patients * terms * max(plan.spec.bootstrap.samples, 1)
    plan.limits.check(
        "max_work", work, "spec.bootstrap.samples", "patients × terms × resamples", "Use fewer resamples."
    )


def _stage_design(plan: Plan, index: int, levels: Levels, unseen: Levels) -> StageDesign:
    spec, formulas, location = plan.spec, plan.formulas[index], f"spec.stages[{index}]"
    *earlier, treatment = (stage.treatment.column for stage in spec.stages[: index + 1])
    treatments = levels[treatment]
    if spec.method == "dwols" and len(treatments) > 2:
        message = f"`dwols` takes two treatments a stage, and {treatment!r} has {len(treatments)}."
        raise QregimeError.at("invalid_spec", f"{location}.treatment", message)
    seen = {
        name: [each for each in indicators(name, levels) if each.level not in unseen.get(name, ())] for name in levels
    }
    coding = Coding(seen, earlier, () if spec.naive else tuple(spec.measurements))

    covered = () if spec.naive else range(0 if spec.calibration == "history" else index, index + 1)
    measured = tuple(Measured(name, at, each) for at in covered for name, each in spec.stages[at].measurements.items())
    given: list[Factor] = []
    categories: list[str] = []
    if measured:
        categories = [name for at in covered for name in spec.stages[at].factors] + [earlier[at] for at in covered[:-1]]
        given += [Expression.variable(name) for at in covered for name in spec.stages[at].covariates]
        given += [indicator for name in categories for indicator in seen[name][1:]]

    terms = coding.count(formulas.treatment_free) + (len(treatments) - 1) * coding.count(formulas.blip)
    widest = max(terms, coding.count(formulas.propensity), len(given))
    plan.limits.check("max_terms", widest, location, "terms after expansion")

    used = {*earlier, *categories, *(each.key for term in (*formulas.treatment_free, *formulas.blip) for each in term)}
    return StageDesign(
        spec=spec,
        index=index,
        treatment=treatment,
        treatments=treatments,
        earlier_treatments=levels[earlier[-1]] if earlier else (),
        expected=spec.nonlinear == "expected",
        treatment_free=coding.expand(formulas.treatment_free),
        blip=coding.expand(formulas.blip),
        propensity=coding.expand(formulas.propensity),
        measured=measured,
        given=tuple(Column.of([factor], ()) for factor in given),
        unseen={name: frozenset(map(levels[name].index, labels)) for name, labels in unseen.items() if name in used},
    )
