"""Recommendations. Nothing of a patient is stored or logged."""

from functools import partial
from typing import Any

from anyio import to_thread
from fastapi import Request, Response
from pydantic import Field
from pydantic_core import to_json

from qregime.api.bodies import count_values, parsed
from qregime.api.context import call_of
from qregime.api.examples import example
from qregime.api.operations import JSON, operation, router
from qregime.problems import Problem
from qregime.regime.base.document import Document, absent
from qregime.regime.base.errors import QregimeError
from qregime.regime.recommending.patient import Patient
from qregime.regime.recommending.recommendation import Recommendation
from qregime.regime.recommending.recommender import Recommender

routes = router("Recommend")
_OBJECTS_PER_PATIENT = 1 + len(Patient.model_fields)
_EXAMPLE = example("depression/patient.json")


class ForModel(Document):
    model: str = Field(min_length=1, max_length=64)
    """A name, for its active version, or the id of a version."""


class RecommendRequest(ForModel):
    """One patient."""

    patient: Patient
    """What is known so far."""


class BatchRequest(ForModel):
    """Many patients for one model."""

    patients: list[Patient]
    """Each is answered, or refused, on its own."""


class _UncheckedBatch(ForModel):
    """A `BatchRequest` as it is read, so that a malformed patient spoils only their own result."""

    patients: list[Any]


class BatchResult(Document):
    """One patient's answer: exactly one of the two fields."""

    recommendation: Recommendation | None = Field(default=None, exclude_if=absent)
    """What /recommend gives for this patient."""
    error: Problem | None = Field(default=None, exclude_if=absent)
    """Why this patient was refused."""


class BatchResponse(Document):
    """The answers to a batch."""

    results: list[BatchResult]
    """One for each patient, in order."""


@routes.post(
    "/recommend",
    response_model=Recommendation,
    **operation(
        "recommend",
        "recommend",
        errors=(404, 409),
        body=RecommendRequest,
        example={"model": "depression", "patient": _EXAMPLE},
    ),
)
async def recommend(request: Request) -> Response:
    """Calibrate a patient's readings, and give the best treatment and its value at each stage that they allow."""
    call, limits = call_of(request), call_of(request).service.settings
    if count_values(await request.body()) > 3 * limits.max_terms * (limits.max_readings + limits.max_treatments):
        message = "Has more values than any model takes (the limits max_terms and max_readings)."
        raise QregimeError.at("limit_exceeded", "patient", message)
    asked = await parsed(request, RecommendRequest)
    model = await call.service.catalog.served(asked.model)
    call.model_id = model.summary.id
    return Response(to_json(await model.together.recommend(asked.patient)), media_type=JSON)


@routes.post(
    "/recommend/batch",
    response_model=BatchResponse,
    **operation(
        "recommendBatch",
        "recommend",
        errors=(404, 409),
        body=BatchRequest,
        example={"model": "depression", "patients": [_EXAMPLE]},
    ),
)
async def recommend_batch(request: Request) -> Response:
    """Answer many patients with one version of a model. A patient who is refused does not affect the others."""
    call = call_of(request)
    check = partial(
        call.service.settings.check, "max_batch", location="patients", what="patients", advice="Send several batches."
    )
    asked = await parsed(request, _UncheckedBatch, count=lambda objects: check(objects // _OBJECTS_PER_PATIENT))
    check(len(asked.patients))
    model = await call.service.catalog.served(asked.model)
    call.model_id = model.summary.id
    answers = await to_thread.run_sync(_answer_all, model.recommender, asked.patients, limiter=call.service.large)
    return Response(answers, media_type=JSON)


def _answer_all(recommender: Recommender, patients: list[Any]) -> bytes:
    """A `BatchResponse`, written as it comes, so that the answers are never all held as objects."""
    results = (
        to_json({"error": Problem.of(answer)} if isinstance(answer, QregimeError) else {"recommendation": answer})
        for answer in recommender.recommend_each((f"patients[{at}]", each) for at, each in enumerate(patients))
    )
    return b'{"results":[%b]}' % b",".join(results)
