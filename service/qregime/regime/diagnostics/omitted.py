"""Terms that a stage's treatment-free formula needs, for its own blip or an earlier stage's, and lacks."""

from collections.abc import Iterator, Sequence
from itertools import product

from qregime.regime.base.document import Notice
from qregime.regime.formulas.bases import Basis
from qregime.regime.formulas.expression import Expression
from qregime.regime.formulas.terms import Term, formula_text, with_intercept
from qregime.regime.spec.plan import Plan


def omitted_terms(plan: Plan) -> Iterator[Notice]:
    """Both warnings give the same whole formula, since one that is written replaces the default."""
    passed_back: list[Term] = []
    for index, (stage, formulas) in enumerate(zip(plan.spec.stages, plan.formulas, strict=True)):
        free, at = formulas.treatment_free, f"At stage {index + 1},"
        whole = formula_text(_extended(free, [*formulas.blip, *passed_back]))
        if absent := _absent(formulas.blip, free):
            yield Notice(
                code="blip_term_not_in_treatment_free",
                message=f"{at} the blip has {formula_text(absent)}, but `treatment_free` does not. Any effect it has "
                f"on the outcome is then mistaken for an effect of treatment. Set `treatment_free` to: {whole}",
            )
        if absent := _absent(passed_back, free):
            yield Notice(
                code="history_not_in_treatment_free",
                message=f"{at} `treatment_free` lacks {formula_text(absent)}. Earlier stages are fitted on this "
                "stage's predictions, so any effect that these have on the outcome is lost to their blips, or mistaken "
                f"for one. Set `treatment_free` to: {whole}",
            )
        if plan.spec.pseudo_outcome == "predicted":
            treatment, randomised = Expression.variable(stage.treatment.column), formulas.propensity == ((),)
            # Where treatment was not randomised, any treatment-free term may confound it.
            passed_back += [*formulas.blip, *(() if randomised else free)]
            passed_back += [(treatment, *term) for term in formulas.blip]


def _absent(wanted: Sequence[Term], terms: Sequence[Term]) -> list[Term]:
    return [each for each in with_intercept(wanted) if not any(_holds(term, each) for term in terms)]


def _extended(terms: Sequence[Term], wanted: Sequence[Term]) -> tuple[Term, ...]:
    """A term that a new one holds gives way to it, or the two would be collinear."""
    for each in with_intercept(wanted):
        if _absent([each], terms):
            terms = [*(term for term in terms if not _holds(each, term)), each]
    return with_intercept(terms)


def _holds(term: Term, other: Term) -> bool:
    shape = {_shapes(each)[0] for each in other}
    return len(term) == len(other) and any(set(each) == shape for each in product(*map(_shapes, term)))


def _shapes(factor: Expression) -> list[tuple[str, str]]:
    """What a factor is, whatever its centre, scale or knots, and then what else it holds: a curve holds a line."""
    if isinstance(factor, Basis):
        line = _shapes(factor.argument)[0]
        return [line] if factor.width == 1 else [("curve", line[1]), line]
    linear = len(set(factor.variables)) == 1 and factor.degree(factor.variables) == 1
    return [("line", factor.variables[0] if linear else factor.label)]
