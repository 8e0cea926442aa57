"""The use of cards, keys that expire, deleted models, who ran a command, and a guard against older workers."""

import secrets

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade():
    op.create_table(
        "cds_calls",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("day", sa.Date, nullable=False, index=True),
        sa.Column("binding_id", sa.Text, nullable=False),
        sa.Column("model_id", sa.Text, nullable=False, index=True),
        sa.Column("carded", sa.Boolean, nullable=False),
        sa.Column("stage", sa.Integer),
        *(sa.Column(name, sa.Text) for name in ("treatment", "reason", "outcome", "override_reason")),
    )
    op.add_column("keys", sa.Column("expires_at", sa.DateTime(timezone=True)))
    op.add_column("models", sa.Column("deleted_at", sa.DateTime(timezone=True)))
    op.add_column("audit", sa.Column("actor", sa.Text))
    # SQLite can add a constraint only as part of a new column.
    op.execute(
        "ALTER TABLE jobs ADD COLUMN guard INTEGER CONSTRAINT jobs_need_a_newer_worker "
        "CHECK (guard = CASE WHEN status = 'failed' THEN -1 ELSE attempts END)"
    )
    op.execute(f"UPDATE catalog SET revision = {secrets.randbits(62)}")
