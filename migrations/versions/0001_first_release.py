"""Models, jobs, workers, keys, CDS bindings and the audit trail."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def required(name, kind, **options):
    return sa.Column(name, kind, nullable=False, **options)


def upgrade():
    moment = sa.DateTime(timezone=True)
    catalog = op.create_table("catalog", required("revision", sa.BigInteger))
    op.bulk_insert(catalog, [{"revision": 0}])
    op.create_table(
        "models",
        required("id", sa.Text, primary_key=True),
        required("name", sa.Text),
        required("version", sa.Integer),
        required("active", sa.Boolean),
        required("created_at", moment),
        sa.Column("retired_at", moment),
        required("patients", sa.BigInteger),
        required("regime", sa.Text),
        sa.UniqueConstraint("name", "version", name="models_name_version"),
    )
    op.create_table(
        "jobs",
        required("id", sa.Text, primary_key=True),
        required("name", sa.Text),
        required("spec", sa.Text),
        required("status", sa.Text, index=True),
        required("progress", sa.Double),
        required("attempts", sa.Integer),
        sa.Column("model_id", sa.Text),
        sa.Column("error", sa.Text),
        sa.Column("key_id", sa.Text),
        sa.Column("idempotency_digest", sa.Text),
        required("request_digest", sa.Text),
        sa.Column("file_sha256", sa.Text),
        required("created_at", moment, index=True),
        sa.Column("finished_at", moment),
        sa.Column("fit_seconds", sa.Double),
        sa.UniqueConstraint("idempotency_digest", name="jobs_idempotency_digest"),
    )
    op.create_table(
        "job_data",
        sa.Column("job_id", sa.Text, sa.ForeignKey("jobs.id"), primary_key=True),
        required("position", sa.Integer, primary_key=True),
        required("chunk", sa.LargeBinary),
    )
    op.create_table("workers", required("id", sa.Text, primary_key=True), required("expires_at", sa.Double))
    op.create_table(
        "keys",
        required("id", sa.Text, primary_key=True),
        required("name", sa.Text),
        required("scope", sa.Text),
        required("digest", sa.Text),
        required("created_at", moment),
        sa.Column("revoked_at", moment),
    )
    op.create_table(
        "used_tokens", required("digest", sa.Text, primary_key=True), required("expires_at", moment, index=True)
    )
    op.create_table("bindings", required("id", sa.Text, primary_key=True), required("binding", sa.Text))
    op.create_table(
        "audit",
        required("id", sa.Integer, primary_key=True),
        required("at", moment),
        required("action", sa.Text),
        sa.Column("key_id", sa.Text),
        required("subject", sa.Text),
        sa.Column("model_id", sa.Text),
    )
