"""The arguments of the tasks that run in a child process."""

from typing import Any

from qregime.regime.base.document import Document
from qregime.regime.base.limits import Limits
from qregime.regime.model.stored import ModelName
from qregime.regime.spec.fields import Spec
from qregime.tables.options import ReadOptions

CHUNK = 2**20
"""Bytes of a table that cross to or from a child, or are stored, at a time."""


class FitOrder(Document):
    """What to fit, and under which name."""

    name: ModelName
    """Letters, digits, `.`, `_` and `-`. Each fit under a name becomes its next version."""
    spec: Spec
    """What the table holds, and the regime to learn."""


class FitRequest(FitOrder):
    """A fit, with its table as JSON rows."""

    data: list[dict[str, Any]]
    """One object for each patient, from column name to value. A missing value is null, or left out."""


class Preparation(Document):
    order: FitOrder | None
    """None if the content is a whole `FitRequest`."""
    options: ReadOptions
    limits: Limits


class Fitting(Document):
    spec: Spec
    file_sha256: str | None


class Evaluating(Document):
    regime: str
    """Its stored JSON."""
    options: ReadOptions
    limits: Limits
