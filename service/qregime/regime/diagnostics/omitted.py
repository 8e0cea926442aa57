"""Terms that a stage's formulas need, for its own blip or an earlier stage's, and lack."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TypeAlias

import numpy as np

from qregime.regime.base.document import Notice
from qregime.regime.base.errors import listed
from qregime.regime.cohort import Cohort
from qregime.regime.formulas.bases import Basis
from qregime.regime.formulas.expression import Expression
from qregime.regime.formulas.terms import Term, formula_text, with_intercept
from qregime.regime.spec.fields import Spec
from qregime.regime.spec.plan import Plan

_Power: TypeAlias = tuple[str, float]
_NEGLIGIBLE = 0.01  # of the last stage's patients


def omitted_terms(plan: Plan) -> Iterator[Notice]:
    """Each gives a whole formula, since one that is written replaces the default."""
    spec, spans, history = plan.spec, _Spans(plan.spec), list[Term]()
    for number, (stage, formulas) in enumerate(zip(spec.stages, plan.formulas, strict=True), start=1):
        free, at = formulas.treatment_free, f"At stage {number},"
        # The last stage predicts for those who are lost after it, whatever the pseudo-outcome.
        predicts = spec.pseudo_outcome == "predicted" or (bool(formulas.dropout) and number == len(spec.stages))
        needed = [*formulas.blip, *history * predicts]
        if absent := spans.absent(formulas.blip, free):
            advised = formula_text(spans.extended(free, needed))
            yield Notice(
                code="blip_term_not_in_treatment_free",
                message=f"{at} the blip has {formula_text(absent)}, but `treatment_free` does not. Any effect it has "
                f"on the outcome is then mistaken for an effect of treatment. Set `treatment_free` to: {advised}",
            )
        for part, terms, own in (("treatment_free", free * predicts, needed), ("dropout", formulas.dropout, history)):
            if terms and (absent := spans.absent(history, terms)):
                advised = formula_text(spans.extended(terms, own))
                yield Notice(
                    code="omitted_history",
                    message=f"{at} `{part}` lacks {formula_text(absent)}. Earlier stages are fitted on its "
                    "predictions, so any effect that these have on the outcome is lost to their blips, or mistaken for "
                    f"one. Set `{part}` to: {advised}",
                )
        treatment, randomised = Expression.variable(stage.treatment.column), formulas.propensity == ((),)
        # Where treatment was not randomised, any treatment-free term may confound it.
        history += [*formulas.blip, *(() if randomised else free), *((treatment, *term) for term in formulas.blip)]


def omitted_outcomes(plan: Plan, cohort: Cohort) -> Iterator[Notice]:
    """The last stage predicts for its lost from its own formulas, which hold an earlier outcome only if declared."""
    spec, last = plan.spec, cohort.choosers(plan.spec.stages[-1].treatment.column)
    used = {name for term in plan.formulas[-1].treatment_free for factor in term for name in factor.variables}
    absent = [name for name in (spec.outcome.per_stage or ())[:-1] if name not in used]
    if absent and (lost := np.isnan(cohort.outcome[last])).mean() > _NEGLIGIBLE:
        yield Notice(
            code="omitted_outcomes",
            message=f"{lost.sum():,} patients were lost after the last treatment, and are predicted without "
            f"{listed(absent)}. If an earlier outcome decided who was lost, the blips and values are biased. Declare "
            "each as a covariate of the stage after its own, and keep it in the later `treatment_free` formulas.",
        )


@dataclass(frozen=True)
class _Spans:
    """What terms can express, as products of powers, whatever their centres and scales."""

    spec: Spec

    def absent(self, wanted: Sequence[Term], terms: Sequence[Term]) -> list[Term]:
        held = {each for term in terms for each in self._products(term)}
        return [
            each
            for each in with_intercept(wanted)
            if not (self._products(each) <= held or self._products(each, by_factor=True) <= held)
        ]

    def extended(self, terms: Sequence[Term], wanted: Sequence[Term]) -> tuple[Term, ...]:
        """A term that overlaps a new one gives way to it, or the two would be collinear."""
        for each in with_intercept(wanted):
            if self.absent([each], terms):
                new = self._products(each)
                terms = [*(term for term in terms if new.isdisjoint(self._products(term, by_factor=True))), each]
        return with_intercept(terms)

    def _products(self, term: Term, *, by_factor: bool = False) -> set[frozenset[_Power]]:
        """`by_factor` takes a comparison of a factor's levels for the whole factor, which holds it."""
        return set(map(frozenset, product(*(self._powers(each, by_factor=by_factor) for each in term))))

    def _powers(self, factor: Expression, *, by_factor: bool) -> list[_Power]:
        if isinstance(factor, Basis):
            name, degree = self._powers(factor.argument, by_factor=by_factor)[0]
            if factor.function == "ns" and factor.width > 1:
                return [(name, degree), (factor.label, 1)]
            return [(name, degree * power) for power in range(1, factor.width + 1)]
        if len(names := set(factor.variables)) == 1:
            name, degree = names.pop(), factor.degree(factor.variables)
            if by_factor and name in self.spec.label_columns:
                return [(name, 1)]
            if degree < math.inf:
                return [(self.spec.means.get(name, name), degree)]
        return [(factor.label, 1)]
