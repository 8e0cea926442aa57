"""Reading, activating, retiring and moving models."""

from functools import partial
from typing import Annotated, TypeAlias

import sqlalchemy as sa
from fastapi import Path, Query, Request, Response
from fastapi.responses import HTMLResponse
from starlette.concurrency import run_in_threadpool

from qregime.api.bodies import parsed
from qregime.api.context import call_of
from qregime.api.examples import example
from qregime.api.operations import JSON, Limit, Offset, Page, operation, router
from qregime.api.uploads import TableUpload, uploaded
from qregime.jobs.isolation import run_isolated
from qregime.jobs.messages import CHUNK, Evaluating
from qregime.library import Regime
from qregime.regime.base.errors import QregimeError
from qregime.regime.model.evaluation import ExternalEvaluation
from qregime.regime.model.listing import ModelSummary
from qregime.regime.model.stored import ModelName
from qregime.store import bindings, models, usage

routes = router("Models")
Address: TypeAlias = Annotated[
    str,
    Path(
        description="A name, for its active version, or the id of a version.",
        openapi_examples={"demo": {"value": "depression"}},
    ),
]
VersionId: TypeAlias = Annotated[str, Path(alias="id", description="The id of a version, as GET /models lists it.")]
_REPORT_POLICY = {"Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:"}


class Model(ModelSummary, Regime):
    """One version of a model: its calibration, coefficients, value and warnings."""


class ModelPage(Page):
    """Model versions, newest first."""

    items: list[ModelSummary]
    """This page."""


@routes.get("/models", **operation("listModels", "recommend"))
async def list_models(
    request: Request,
    name: Annotated[ModelName | None, Query(description="Only the versions of this name.")] = None,
    limit: Limit = 50,
    offset: Offset = 0,
) -> ModelPage:
    """List every version of every model, newest first."""
    items, total = await call_of(request).service.query(models.list_models, name, limit, offset)
    return ModelPage(items=items, total=total)


@routes.post(
    "/models/import",
    status_code=201,
    **operation("importModel", "fit", body=Regime, example=example("minimal/model.json")),
)
async def import_model(
    request: Request,
    response: Response,
    name: Annotated[ModelName | None, Query(description="The name to give it. Default: the one it has.")] = None,
) -> Model:
    """Add an exported model as the next version of its name. Like a fit, only a first version becomes active."""
    call = call_of(request)
    with Regime.refusals():
        regime = await parsed(request, Regime, code="invalid_model")
        await run_in_threadpool(regime.check, call.service.settings.limits)
    if not (name := name or regime.name):
        raise QregimeError.at("invalid_request", "name", "The model has no name. Give one with ?name=.")
    added = await call.service.change(
        models.add_model,
        name,
        regime,
        "model_imported",
        call.key_id,
        activate=call.service.settings.activate_first_version,
    )
    response.headers["Location"] = f"/models/{added.id}"
    return _joined(added, regime)


@routes.get("/models/{model}", **operation("getModel", "recommend", errors=(404, 409)))
async def get_model(request: Request, model: Address) -> Model:
    """Get a model's calibration, coefficients, value and warnings."""
    return await call_of(request).service.query(lambda connection: _whole(models.find_model(connection, model)))


@routes.get("/models/{model}/export", **operation("exportModel", "fit", errors=(404, 409)))
async def export_model(request: Request, model: Address) -> Regime:
    """Get a model as another installation imports it, and `Regime.from_json` opens it. It has no patient rows."""
    return await call_of(request).service.query(models.export, model, call_of(request).key_id)


@routes.get(
    "/models/{model}/report", response_class=HTMLResponse, **operation("getReport", "recommend", errors=(404, 409))
)
async def get_report(request: Request, model: Address) -> HTMLResponse:
    """Get one self-contained, printable page for reviewing a model before it is activated."""
    service = call_of(request).service
    stored = await service.query(models.find_model, model)
    heading = stored.summary.model_dump_json()
    async with service.children:
        page = await run_in_threadpool(run_isolated, "report", heading, [stored.text.encode()], service.settings)
    return HTMLResponse(b"".join(page), headers=_REPORT_POLICY)


@routes.post(
    "/models/{model}/evaluate",
    response_model=ExternalEvaluation,
    **operation(
        "evaluateModel",
        "fit",
        errors=(404, 409),
        body=TableUpload,
        body_limit="max_upload_bytes",
        media_type="multipart/form-data",
    ),
)
async def evaluate_model(request: Request, model: Address) -> Response:
    """Judge a model, as it is, on other patients, and compare their readings with its calibration.

    The table has the columns of the model's spec. Its rows are not kept, and the model does not change.
    """
    service = call_of(request).service
    stored = await service.query(models.find_model, model)
    async with uploaded(request, TableUpload) as (upload, table), service.children:
        asked = Evaluating(regime=stored.text, options=upload.options, limits=service.settings.limits)
        chunks = iter(partial(table.read, CHUNK), b"")
        answer = await run_in_threadpool(run_isolated, "evaluate", asked.model_dump_json(), chunks, service.settings)
    return Response(b"".join(answer), media_type=JSON)


@routes.get("/models/{model}/usage", **operation("getUsage", "recommend", errors=(404, 409)))
async def get_usage(request: Request, model: Address) -> usage.Usage:
    """Count what a version's cards advised, why there was no advice, and what was accepted or overridden and why."""
    service = call_of(request).service
    stored = await service.query(models.find_model, model)
    await service.counter.settle()
    return await service.query(usage.usage_of, stored.summary.id, service.settings.usage_days)


@routes.post("/models/{id}/activate", **operation("activateModel", "admin", errors=(404, 409)))
async def activate_model(request: Request, model_id: VersionId) -> Model:
    """Make this the version that its name stands for. Refused if it is retired, or would break a CDS binding.

    The answer's `warnings` have `no_proven_gain` if the regime is not shown to be better than the care observed.
    """
    call = call_of(request)

    def activate(connection: sa.Connection) -> Model:
        model = models.activate(connection, model_id, call.key_id)
        bindings.check_bindings_fit(connection, model)
        return _whole(model)

    return await call.service.change(activate)


@routes.post("/models/{id}/retire", **operation("retireModel", "admin", errors=(404, 409)))
async def retire_model(request: Request, model_id: VersionId) -> Model:
    """Stop this version from recommending, for good. It stays readable, and no other version takes its place."""
    call = call_of(request)
    return await call.service.change(lambda connection: _whole(models.retire(connection, model_id, call.key_id)))


@routes.delete("/models/{id}", status_code=204, **operation("deleteModel", "admin", errors=(404, 409)))
async def delete_model(request: Request, model_id: VersionId) -> None:
    """Delete a retired version, with its usage. Its number is not used again, and its audit trail stays."""
    call = call_of(request)

    def delete(connection: sa.Connection) -> None:
        models.delete(connection, model_id, call.key_id)
        bindings.check_unbound(connection, model_id)

    await call.service.change(delete)


def _whole(model: models.StoredModel) -> Model:
    return _joined(model.summary, model.regime)


def _joined(summary: ModelSummary, regime: Regime) -> Model:
    return Model(**regime.fields | dict(summary))
