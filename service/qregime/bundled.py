"""Folders that stand at the top of a checkout, and inside the package once it is installed."""

from pathlib import Path
from typing import Literal


def bundled(folder: Literal["migrations", "examples"]) -> Path:
    package = Path(__file__).parent
    return package / folder if (package / folder).is_dir() else package.parents[1] / folder
