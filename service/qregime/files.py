"""Small files that users keep: JSON, and secrets."""

import json
import os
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


def secret(variable: str) -> str:
    """What is in the file that the variable's name with _FILE gives, or else the variable's own value."""
    if not (path := os.environ.get(f"{variable}_FILE")):
        return os.environ.get(variable, "")
    try:
        if value := Path(path).read_text(encoding="utf-8-sig").strip():
            return value
    except (OSError, ValueError):
        pass
    raise QregimeError.at("invalid_setting", f"{variable}_FILE", f"Cannot read {path!r}, or it is empty.")
