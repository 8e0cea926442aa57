"""A CDS service: what discovery says of it, and how it answers a call."""

from datetime import datetime, timedelta, timezone

from qregime.ehr.binding import Binding
from qregime.ehr.cards import CardWriter
from qregime.ehr.chart import read_chart
from qregime.ehr.fhir import When
from qregime.ehr.hooks import CdsRequest, CdsResponse, CdsService
from qregime.ehr.orders import read_course
from qregime.ehr.prefetch import Prefetch, templates
from qregime.regime.base.errors import QregimeError
from qregime.regime.model.stored import FittedRegime
from qregime.regime.recommending.recommender import Recommender

_CLOCK_SKEW = timedelta(minutes=5)
_EARLIEST_ZONE = timezone(timedelta(hours=14))


def describe_service(binding_id: str, binding: Binding) -> CdsService:
    return CdsService(
        hook="patient-view",
        id=binding_id,
        title=binding.title,
        description="Recommends the next treatment in a learned regime, allowing for error in the patient's readings.",
        prefetch=templates(binding),
        usage_requirements="FHIR R4. Send each prefetch query's whole result: the FHIR server is never called.",
    )


def answer(
    request: CdsRequest,
    binding: Binding,
    regime: FittedRegime,
    recommender: Recommender,
    model_title: str,
    now: datetime,
) -> CdsResponse:
    prefetch = Prefetch(request, binding)
    if prefetch.deceased:
        return CdsResponse(cards=[])
    # Nothing counts as being in the future that is today somewhere, or that a slightly fast clock stamped.
    present = When(now.date(), now.astimezone(_EARLIEST_ZONE).date(), now + _CLOCK_SKEW)
    course = read_course(prefetch, binding, regime, present)
    writer = CardWriter(binding, regime, model_title, course)
    if course.conflict:
        return CdsResponse(cards=[writer.refusal(course.conflict)])
    if len(course.decisions) == len(regime.stages):
        return CdsResponse(cards=[])
    chart = read_chart(prefetch, binding, regime, course, present)
    try:
        recommendation = recommender.recommend(chart.patient())
    except QregimeError as error:
        lacks_first = any(each.stage == 1 for each in chart.lacking)
        return CdsResponse(cards=[writer.lacking(chart) if lacks_first else writer.refusal(str(error))])
    if len(recommendation.stages) > len(course.decisions):
        return CdsResponse(cards=[writer.recommendation(recommendation, chart)])
    if recommendation.ineligible:
        return CdsResponse(cards=[])
    if recommendation.pending[0].needs:
        return CdsResponse(cards=[writer.lacking(chart)])
    return CdsResponse(cards=[writer.refusal(recommendation.warnings[-1].message)])
