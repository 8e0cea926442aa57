"""The examples in the OpenAPI document. They are the files under examples/, so they work on the demo."""

import json
from typing import Any

from qregime.bundled import bundled


def example(path: str) -> Any:
    return json.loads((bundled("examples") / path).read_text(encoding="utf-8"))
