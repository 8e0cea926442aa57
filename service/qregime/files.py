"""JSON that a user has saved."""

import json
import sys
from pathlib import Path
from typing import Any

from qregime.regime.base.errors import QregimeError


def read_json(path: Path) -> Any:
    """As bytes, so that `json` recognises a byte-order mark and UTF-16."""
    try:
        return json.loads(sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes())
    except json.JSONDecodeError as error:
        message = f"Not JSON: {error.msg} at line {error.lineno}, character {error.colno}."
        raise QregimeError.at("invalid_request", str(path), message) from None
    except (ValueError, RecursionError):
        raise QregimeError.at("invalid_request", str(path), "Not JSON in UTF-8 or UTF-16.") from None
