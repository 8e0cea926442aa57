"""What cards advised, and what became of them. Nothing here names a patient, or holds their values or any free text."""

from collections import Counter
from collections.abc import Sequence
from datetime import date, timedelta
from uuid import uuid4

import sqlalchemy as sa

from qregime.ehr.cards.writer import OVERRIDE_REASONS
from qregime.ehr.hooks import Feedback
from qregime.ehr.service import Answer
from qregime.regime.base.document import Document
from qregime.store import schema

_table = schema.cds_calls


class Counts(Document):
    cards: int
    """How many cards were given."""
    accepted: int
    """How many of those the EHR reported as accepted."""
    overridden: int
    """And as overridden. A card that was ignored is neither."""


class AdviceUsage(Counts):
    """The cards that advised one treatment at one stage."""

    stage: int
    """Counted from 1."""
    treatment: str
    """Its label."""


class ReasonCount(Document):
    """How often one reason held."""

    reason: str
    """A stable code. Later releases may add some."""
    count: int
    """How often."""


class Usage(Counts):
    """How one version of a model has been used through CDS Hooks. A chart that is opened again counts again."""

    model_id: str
    """The version."""
    days: int
    """These counts are of the last so many days. Nothing older is kept."""
    calls: int
    """How often a service was called."""
    advice: list[AdviceUsage]
    """The cards with a recommendation."""
    no_advice: list[ReasonCount]
    """The other calls, with a card or without, the commonest reason first."""
    override_reasons: list[ReasonCount]
    """The codes of the cards' `overrideReasons`; `other` for any else, and `none` where there was none."""


def record_call(connection: sa.Connection, binding_id: str, model_id: str, answer: Answer) -> None:
    row = {
        "id": (answer.card and answer.card.uuid) or str(uuid4()),
        "day": schema.now().date(),
        "carded": answer.card is not None,
    }
    row |= {
        "binding_id": binding_id,
        "model_id": model_id,
        "stage": answer.stage,
        "treatment": answer.treatment,
        "reason": answer.reason,
    }
    connection.execute(sa.insert(_table), row)


def record_feedback(connection: sa.Connection, binding_id: str, feedback: Sequence[Feedback]) -> list[Feedback]:
    """Returns that which is on no known card. It sets a card's outcome, so a repeat counts once.

    No time of day is kept to tell a late repeat by, so a card that was once accepted stays so.
    """
    unknown = []
    # In the order of cards, so that two requests cannot wait for each other's rows.
    for each in sorted(feedback, key=lambda each: (each.card.lower(), each.outcome_timestamp or schema.now())):
        given = each.override_reason and each.override_reason.reason
        reason = (
            "none" if not each.override_reason else given.code if given and given.code in OVERRIDE_REASONS else "other"
        )
        accepted = sa.or_(_table.c.outcome == "accepted", sa.literal(each.outcome == "accepted"))
        values = {
            "outcome": sa.case((accepted, "accepted"), else_="overridden"),
            "override_reason": sa.case((accepted, None), else_=reason),
        }
        own = sa.and_(_table.c.id == each.card.lower(), _table.c.binding_id == binding_id, _table.c.carded)
        if not each.card.isprintable() or not connection.execute(sa.update(_table).where(own).values(values)).rowcount:
            unknown.append(each)
    return unknown


def forget_old(connection: sa.Connection, days: int) -> None:
    connection.execute(sa.delete(_table).where(_table.c.day < _first_day(days)))


def usage_of(connection: sa.Connection, model_id: str, days: int) -> Usage:
    kinds = [_table.c[name] for name in ("carded", "stage", "treatment", "reason", "outcome", "override_reason")]
    query = sa.select(*kinds, sa.func.count().label("calls")).where(
        _table.c.model_id == model_id, _table.c.day >= _first_day(days)
    )
    rows = connection.execute(query.group_by(*kinds)).all()

    def counts(advice: tuple[int, str] | None = None) -> dict[str, int]:
        own = [row for row in rows if row.carded and advice in (None, (row.stage, row.treatment))]
        ended = {
            outcome: sum(row.calls for row in own if row.outcome == outcome) for outcome in ("accepted", "overridden")
        }
        return {"cards": sum(row.calls for row in own), **ended}

    def reasons(column: str) -> list[ReasonCount]:
        totals = sum((Counter({getattr(row, column): row.calls}) for row in rows), Counter[str]())
        return [ReasonCount(reason=reason, count=count) for reason, count in totals.most_common() if reason]

    advised = sorted({(row.stage, row.treatment) for row in rows if row.treatment})
    return Usage(
        model_id=model_id,
        days=days,
        calls=sum(row.calls for row in rows),
        **counts(),
        advice=[
            AdviceUsage(stage=stage, treatment=treatment, **counts((stage, treatment))) for stage, treatment in advised
        ],
        no_advice=reasons("reason"),
        override_reasons=reasons("override_reason"),
    )


def _first_day(days: int) -> date:
    return schema.now().date() - timedelta(days=days - 1)
