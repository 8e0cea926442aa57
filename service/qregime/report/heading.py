"""What a report says about a model beyond its regime."""

from datetime import datetime

from qregime.regime.document import Document


class Heading(Document):
    id: str
    name: str
    version: int
    active: bool
    created_at: datetime
    retired_at: datetime | None
