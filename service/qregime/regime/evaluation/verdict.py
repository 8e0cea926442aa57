"""The warnings that an evaluation, or the want of one, gives rise to."""

from collections.abc import Iterator

from qregime.regime.base.document import Notice
from qregime.regime.base.errors import QregimeError
from qregime.regime.model.evaluation import Evaluation
from qregime.regime.model.wording import NO_OVERLAP, confidence_interval, point_estimate
from qregime.regime.spec.fields import Spec

_WITHOUT_OVERLAP = 0.05  # of a stage's patients
_FEWEST_FOLLOWERS = 10


def evaluation_warnings(evaluation: Evaluation, spec: Spec) -> Iterator[Notice]:
    if not evaluation.shows_gain(evaluation.comparisons[:1], spec.outcome.sign):
        gain = evaluation.comparisons[0].gain
        cause = (
            NO_OVERLAP
            if evaluation.lacks_overlap
            else "It takes many patients to show a gain, so there may still be one."
        )
        yield Notice(
            code="no_proven_gain",
            message="The regime is not shown to be better than the care observed: the difference is "
            f"{point_estimate(gain)} ({confidence_interval(gain)}), where {spec.outcome.direction} is better. {cause}",
        )
    advice = (
        " If it was not open, say so with `treatment.allowed`. If the stage was randomised, set its "
        "`propensity` to `1`."
    )
    for stage in evaluation.stages:
        if stage.without_overlap > _WITHOUT_OVERLAP * stage.patients:
            yield Notice(
                code="poor_overlap",
                message=f"At stage {stage.stage}, {stage.without_overlap:,} of {stage.patients:,} patients had next "
                "to no chance of a treatment that is taken to be open to them, so for them the formulas alone say "
                f"what it would do.{advice if evaluation.folds else ''}",
            )
        elif stage.followed_throughout < _FEWEST_FOLLOWERS:
            yield Notice(
                code="poor_overlap",
                message=f"Only {stage.followed_throughout} patients followed the regime through stage {stage.stage}, "
                "so its value rests on the formulas, and its interval may be too narrow.",
            )


def own_patients() -> Iterator[Notice]:
    yield Notice(
        code="same_patients",
        message="These are the patients that the regime was learned from, on whom it seems to gain even if no "
        "treatment does anything. Judge it by its own `evaluation`, or on others.",
    )
    yield Notice(code="no_proven_gain", message="On its own patients, a regime cannot be shown to be better.")


def unevaluated(cause: QregimeError) -> Iterator[Notice]:
    yield Notice(code="no_evaluation", message=f"The regime could not be evaluated. {cause}")
    yield Notice(
        code="no_proven_gain",
        message="Without an evaluation, the regime is not shown to be better than the care observed.",
    )
