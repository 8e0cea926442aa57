"""The spec's columns as a file held them, before any cell is judged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa

from qregime.regime.base.arrays import Floats, Integers
from qregime.regime.base.document import Notice
from qregime.regime.base.errors import Fault, QregimeError
from qregime.regime.base.labels import tidy

CELL_ERROR = "#ERROR!"
"""Stands for a spreadsheet's formula that has no value. As text, it is refused in a numeric column."""


@dataclass(frozen=True)
class Cells:
    """One column. A cell is a number, a text or empty, and formats differ in which they can hold."""

    numbers: Floats
    """NaN where the cell is no number."""
    text: pa.Array | None = None
    """Null where the cell is no text; None if none is."""

    @classmethod
    def of(cls, values: Sequence[object]) -> "Cells":
        kinds = set(map(type, values))
        if kinds <= {float, type(None)}:
            return cls(np.array(values, dtype=np.float64))
        if kinds == {str}:
            try:
                return cls(np.full(len(values), np.nan), pa.array(values, pa.large_string()))
            except UnicodeError:
                pass
        numbers, text = zip(*map(_split, values), strict=True)
        return cls(np.array(numbers, dtype=np.float64), pa.array(text, pa.large_string()))

    @classmethod
    def of_arrow(cls, column: "pa.Array | pa.ChunkedArray") -> "Cells":
        column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        if pa.types.is_dictionary(kind := column.type):
            return cls.of_arrow(column.dictionary).take(column.indices.cast(pa.int64()).fill_null(-1).to_numpy())
        if pa.types.is_float32(kind) or pa.types.is_decimal(kind):
            column = column.cast(pa.string())  # by way of its shortest decimal, so that 999.9 is not read as 999.90002
        elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_null(kind)):
            try:
                return cls(np.full(len(column), np.nan), column.cast(pa.large_string()))
            except pa.ArrowException:
                return cls.of(column.to_pylist())
        return cls(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))

    def take(self, rows: Integers) -> "Cells":
        """An empty cell for each -1."""
        text = None if self.text is None else self.text.take(pa.array(rows, mask=rows < 0))
        return Cells(np.append(self.numbers, np.nan)[rows], text)

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        numbers = np.concatenate([part.numbers for part in parts])
        if all(part.text is None for part in parts):
            return cls(numbers)
        texts = [pa.nulls(len(part.numbers), pa.large_string()) if part.text is None else part.text for part in parts]
        return cls(numbers, pa.concat_arrays(texts))


@dataclass(frozen=True)
class Table:
    columns: dict[str, Cells]
    """Under the spec's names. An absent column has a fault instead."""
    rows: Integers
    """As the user numbers them."""
    faults: tuple[Fault, ...] = ()
    """What is wrong with the layout. They wait, so that all faults can be reported together."""
    may_use_commas: bool = False
    """Whether the layout suggests a locale in which 1.234 is a whole number."""
    guessed_encoding: str | None = None
    notices: tuple[Notice, ...] = ()
    series: dict[str, Floats] = field(default_factory=dict)
    """(occasions, patients) for each column that was gathered with `each`."""
    origins: dict[str, Integers] = field(default_factory=dict)
    """For a gathered column, the row that each cell came from. `rows` then has each patient's first."""


def unreadable(message: str) -> QregimeError:
    return QregimeError.at("invalid_data", "data", message)


def _split(value: object) -> tuple[float | None, str | None]:
    if value is None or value is pd.NA or value is pd.NaT:
        return None, None
    if isinstance(value, bool | np.bool_):
        return None, str(value).lower()
    if isinstance(value, Real | Decimal):
        try:
            return float(value), None
        except OverflowError:
            return math.inf, None
    return None, tidy(value.decode(errors="replace") if isinstance(value, bytes) else str(value))
