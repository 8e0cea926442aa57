"""What a reader is asked for."""

import codecs
from dataclasses import dataclass
from typing import Literal

from pydantic import Field, field_validator

from qregime.regime.base.document import Document
from qregime.regime.base.limits import Limits
from qregime.regime.formulas.categories import Levels
from qregime.regime.spec.fields import Spec
from qregime.regime.spec.plan import Plan

_NOT_FOR_FILES = ("idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined", "utf-7", "charmap")


class ReadOptions(Document):
    """Settles what a file leaves open. An ambiguous file's error names the option it needs."""

    sheet: str | None = Field(default=None, max_length=200)
    """The name of a workbook's sheet. Default: the only one that has the spec's columns."""
    delimiter: Literal["comma", "semicolon", "tab", "pipe"] | None = None
    """What separates the cells of a text file. Default: the one that splits the header into the spec's columns."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark; the other may then group thousands. Default: the one that the numbers show."""
    encoding: str | None = Field(default=None, max_length=40)
    """A text file's encoding, such as `cp1250`. Default: what the file marks, else UTF-8, else a Windows code page."""
    header_row: int | None = Field(default=None, ge=1, le=100)
    """The row with the column names, counted from 1. Default: the one with most of the spec's columns."""
    exact_headers: bool = False
    """Match column names exactly, rather than regardless of case and padding."""

    @field_validator("encoding")
    @classmethod
    def _known(cls, encoding: str | None) -> str | None:
        try:
            if encoding is None or (codecs.lookup(encoding).name not in _NOT_FOR_FILES and "a".encode(encoding)):
                return encoding
        except (LookupError, ValueError):
            pass
        raise ValueError("Unknown text encoding. Examples: utf-8, utf-16, cp1252")


@dataclass(frozen=True)
class ReadRequest:
    plan: Plan
    options: ReadOptions
    levels: Levels | None = None
    """A stored model's, if the patients are for it. Otherwise they decide the levels themselves."""

    @property
    def spec(self) -> Spec:
        return self.plan.spec

    @property
    def limits(self) -> Limits:
        return self.plan.limits

    def check_size(self, *, rows: int = 0, columns: int = 0) -> None:
        self.limits.check("max_columns", columns, "data", "columns", "Leave out those that the spec does not name.")
        self.limits.check("max_rows", rows, "data", "rows")
        self.limits.check("max_cells", rows * len(self.plan.columns), "data", "cells in the spec's columns")

    def check_unpacked(self, size: int) -> None:
        self.limits.check("max_decompressed_bytes", size, "data", "bytes once unpacked")
