"""SAS, SPSS and Stata files, through ReadStat."""

import io
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from qregime.regime.base.labels import label
from qregime.tables.formats.frames import typed_table
from qregime.tables.headers import find_columns
from qregime.tables.options import ReadRequest
from qregime.tables.table import Cells, Table, unreadable

_CARD = 80  # a transport file is made of whole cards of this many bytes
_MEMBER = (b"HEADER RECORD*******MEMBER  HEADER RECORD", b"HEADER RECORD*******MEMBV8  HEADER RECORD")


def read_package(kind: Literal["dta", "sav", "sas7bdat", "xport"], content: bytes, request: ReadRequest) -> Table:
    """The file's own missing values are missing. Dates stay numbers, which order occasions just as well."""
    import pyreadstat

    if kind == "xport" and sum(map(content.count, _MEMBER)) > 1:
        raise unreadable("This transport file holds several data sets. Save the one to fit by itself.")

    if content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-64:]:
        raise EOFError  # the value labels come last, and would be missed in silence

    def read(encoding: str | None) -> Table:
        parse = getattr(pyreadstat, f"read_{kind}")
        options = {"encoding": encoding, "output_format": "dict", "disable_datetime_conversion": True}
        _, layout = parse(io.BytesIO(content), metadataonly=True, **options)
        headers = layout.column_names
        if kind == "xport":
            _check_whole(content, sum(layout.variable_storage_width.values()))
        request.check_size(rows=layout.number_rows or 0)
        used = [headers[position] for position in find_columns(headers, request).values()] or headers[:1]
        columns, layout = parse(
            io.BytesIO(content), usecols=used, row_limit=min(request.limits.max_rows + 1, 2**31 - 1), **options
        )
        named = {at: name for name, at in find_columns(headers, request).items()}
        return typed_table(
            headers, len(columns[used[0]]), lambda at: _cells(columns, layout, headers[at], named[at], request), request
        )

    try:
        return read(request.options.encoding)
    except (UnicodeError, pyreadstat.ReadstatError):
        if request.options.encoding:
            raise
        return replace(read("latin1"), guessed_encoding="latin1")


def _check_whole(content: bytes, row: int) -> None:
    """A transport file does not count its rows. After the last whole one there can only be padding."""
    start = content.index(b"HEADER RECORD*******OBS") + _CARD
    if len(content) % _CARD or content[len(content) - (len(content) - start) % row :].strip(b" \0"):
        raise EOFError


def _cells(columns: Mapping[str, Any], layout: Any, header: str, name: str, request: ReadRequest) -> Cells:
    """Value labels name the levels of factors and treatments. Numbers stay numbers, even where some have a label."""
    cells = (
        Cells.of(list(columns[header]))
        if layout.readstat_variable_types[header] == "string"
        else Cells(np.array(columns[header], dtype=np.float64))
    )
    if layout.readstat_variable_types[header] == "float":
        cells = Cells.of_arrow(pa.array(cells.numbers.astype(np.float32)))
    if name not in request.label_columns or not (labels := layout.variable_value_labels.get(header)):
        return cells
    # A missing-value code stays missing, whatever its label says.
    labels = {code: text for code, text in labels.items() if label(code) not in request.missing_codes(name)}
    values = cells.numbers.tolist() if cells.text is None else cells.text.to_pylist()
    return Cells.of([labels.get(each, each) for each in values])
