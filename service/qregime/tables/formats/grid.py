"""Rows of cells under a header, as text files and workbooks have them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from typing import TypeAlias

import numpy as np

from qregime.regime.base.errors import QregimeError, fault, in_rows
from qregime.regime.base.labels import NUMBER
from qregime.tables.formats.row_names import has_row_names
from qregime.tables.headers import absent_columns, count_known, find_columns, header_text
from qregime.tables.options import ReadRequest
from qregime.tables.table import Cells, Table, unreadable

Row: TypeAlias = Sequence[object]

HEAD_ROWS = 100
_CHUNK = 2_000


def find_header(head: Sequence[Row], request: ReadRequest) -> tuple[int, int]:
    """The header's position among a table's first rows, and how many of the spec's columns it names."""
    if request.options.header_row is not None:
        if request.options.header_row > len(head):
            return len(head), 0
        candidates = [request.options.header_row - 1]
    else:
        candidates = [position for position, row in enumerate(head) if not is_blank(row)]
    scores = [
        (count_known(head[position][: request.limits.max_columns + 1], request), -position) for position in candidates
    ]
    known, position = max(scores, default=(0, 0))
    return -position, known


def read_grid(head: Sequence[Row], header_at: int, body: Iterable[Row], request: ReadRequest) -> Table:
    """`body` is every row below the header. Rows are numbered as a spreadsheet shows them."""
    if not head or all(map(is_blank, head)):
        raise unreadable("The table is empty.")
    if header_at >= len(head):
        raise QregimeError.at("invalid_data", "header_row", f"The table has only {len(head)} rows.")
    headers = [header_text(cell) for cell in head[header_at]]
    body = iter(body)
    top = list(islice(body, HEAD_ROWS))
    sample, body = [row for row in top if not is_blank(row)], chain(top, body)
    if has_row_names(headers, sample, request):
        headers.insert(0, "")
    positions = find_columns(headers, request)
    _check_nothing_above(head[:header_at], list(positions.values()), request)
    width = max((at + 1 for at, header in enumerate(headers) if header.strip()), default=0)
    faults = absent_columns(positions, headers, request)
    if not positions:
        raise QregimeError("invalid_data", faults)
    pick = itemgetter(*positions.values(), 0)  # the extra item makes even one column a tuple
    ragged: list[int] = []
    # Every row may end in a delimiter. If only some do, an unquoted one may have pushed their cells to the right.
    lengths = set(map(len, sample))
    padded = lengths.pop() if len(lengths) == 1 else len(headers)

    def records() -> Iterator[tuple[int, Row]]:
        for number, row in enumerate(body, start=header_at + 2):
            if is_blank(row):
                continue
            if len(row) == len(headers) or (len(row) == padded >= width and is_blank(row[width:])):
                yield number, pick(row)
            else:
                ragged.append(number)
                request.check_size(rows=len(ragged), columns=len(row))

    table = collect(records(), list(positions), request)
    if ragged:
        message = (
            f"The header has {len(headers)} cells, unlike {in_rows(ragged)}. The file may be cut short, a cell may "
            "hold the delimiter without quotes, or R's row names may lack a header (set `row_names`)."
        )
        faults += (fault("data", message),)
    return Table(table.columns, table.rows, faults)


def collect(records: Iterator[tuple[int, Row]], names: Sequence[str], request: ReadRequest) -> Table:
    """Turn numbered rows into columns a chunk at a time, so that few cells are ever Python objects."""
    parts = {name: [Cells.of(())] for name in names}
    numbers = [np.empty(0, dtype=np.int64)]
    count = 0
    while chunk := list(islice(records, _CHUNK)):
        rows, cells = zip(*chunk, strict=True)
        numbers.append(np.array(rows))
        request.check_size(rows=(count := count + len(rows)))
        for name, values in zip(names, zip(*cells, strict=True), strict=False):
            parts[name].append(Cells.of(values))
    return Table({name: Cells.joined(parts.pop(name)) for name in names}, np.concatenate(numbers))


def is_blank(row: Row) -> bool:
    for cell in row:  # noqa: SIM110 - this runs for every row, and all() is three times slower
        if cell is not None and (not isinstance(cell, str) or cell.strip()):
            return False
    return True


def _check_nothing_above(rows: Sequence[Row], positions: Sequence[int], request: ReadRequest) -> None:
    """A title is skipped, but patients above the header, as after sorting a whole sheet, must not be."""
    for number, row in enumerate(rows, start=1):
        numeric = sum(at < len(row) and bool(re.fullmatch(NUMBER, str(row[at]).replace(",", "."))) for at in positions)
        if 2 * numeric > len(positions) and request.options.header_row is None:
            message = (
                f"Row {number} looks like a patient, but stands above the header in row {len(rows) + 1}. Move the "
                "header to the top, or set `header_row` to skip what is above it."
            )
            raise QregimeError.at("ambiguous_data", "data", message)
