"""Recommendations. Nothing of a patient is stored or logged."""

import asyncio
import time
from typing import Any

from fastapi import Request, Response
from pydantic import Field

from qregime.api.context import call_of
from qregime.api.examples import example
from qregime.api.operations import JSON, json_response, operation, router
from qregime.regime.document import Document, absent
from qregime.regime.errors import Problem, QregimeError, parse, validate
from qregime.regime.recommending.patient import Patient
from qregime.regime.recommending.recommendation import Recommendation

routes = router("Recommend")
_SLICE_SECONDS = 0.002  # a batch lets other calls in this often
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
    call, asked = call_of(request), parse(RecommendRequest, await request.body(), "invalid_request")
    model = await call.service.catalog.served(asked.model)
    call.model_id = model.summary.id
    return json_response(model.recommender.recommend(asked.patient))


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
    call, asked = call_of(request), parse(_UncheckedBatch, await request.body(), "invalid_request")
    call.service.settings.check("max_batch", len(asked.patients), "patients", "patients", "Send several batches.")
    model = await call.service.catalog.served(asked.model)
    call.model_id = model.summary.id
    results, pause_at = [], time.perf_counter() + _SLICE_SECONDS
    for position, patient in enumerate(asked.patients):
        root = f"patients[{position}]"
        try:
            answer = model.recommender.recommend(validate(Patient, patient, "invalid_request", root), root)
            results.append(BatchResult(recommendation=answer).model_dump_json())
        except QregimeError as error:
            results.append(BatchResult(error=error.problem).model_dump_json())
        if time.perf_counter() > pause_at:
            await asyncio.sleep(0)
            pause_at = time.perf_counter() + _SLICE_SECONDS
    return Response(f'{{"results":[{",".join(results)}]}}', media_type=JSON)
