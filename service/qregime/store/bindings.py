"""CDS bindings. Each always fits the model version that it answers with."""

import sqlalchemy as sa

from qregime.ehr.binding.checks import binding_faults, unused_inputs
from qregime.ehr.binding.fields import Binding
from qregime.regime.base.errors import QregimeError, fault, refuse_any
from qregime.store import audit, models, schema
from qregime.store.database import lock_catalog

_table = schema.bindings


def all_bindings(connection: sa.Connection) -> dict[str, Binding]:
    rows = connection.execute(sa.select(_table).order_by(_table.c.id))
    return {row.id: Binding.model_validate_json(row.binding) for row in rows}


def put_binding(connection: sa.Connection, binding_id: str, binding: Binding, key_id: str | None) -> Binding:
    """Returns it with all its warnings."""
    lock_catalog(connection)
    model = models.find_model(connection, binding.model)
    model.summary.check_not_retired()
    refuse_any("invalid_binding", binding_faults(binding, model.regime))
    connection.execute(sa.delete(_table).where(_table.c.id == binding_id))
    connection.execute(sa.insert(_table), {"id": binding_id, "binding": binding.model_dump_json(exclude={"warnings"})})
    audit.record(connection, "binding_put", key_id, binding_id, model.summary.id)
    return binding.model_copy(update={"warnings": (*binding.warnings, *unused_inputs(binding, model.regime))})


def delete_binding(connection: sa.Connection, binding_id: str, key_id: str | None) -> None:
    lock_catalog(connection)
    if not connection.execute(sa.delete(_table).where(_table.c.id == binding_id)).rowcount:
        raise no_binding()
    audit.record(connection, "binding_deleted", key_id, binding_id)


def check_bindings_fit(connection: sa.Connection, model: models.StoredModel) -> None:
    """Refuse a version that the bindings of its name could not feed."""
    faults = [
        fault(f"cds-bindings/{binding_id}: {each.location}", each.message)
        for binding_id, binding in all_bindings(connection).items()
        if binding.model == model.summary.name
        for each in binding_faults(binding, model.regime)
    ]
    refuse_any("binding_conflict", faults)


def check_unbound(connection: sa.Connection, model_id: str) -> None:
    pinned = [binding_id for binding_id, each in all_bindings(connection).items() if each.model == model_id]
    refuse_any(
        "binding_conflict",
        [fault(f"cds-bindings/{each}", "Names this version. Change or delete it first.") for each in pinned],
    )


def no_binding() -> QregimeError:
    return QregimeError.at("not_found", "id", "There is no CDS binding with this id.")
