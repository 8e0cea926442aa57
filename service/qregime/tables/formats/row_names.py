"""Rows with one cell more than the header: either a name comes first, as R writes, or a delimiter comes last."""

import re
from collections.abc import Sequence

from qregime.regime.base.errors import QregimeError
from qregime.regime.base.labels import NUMBER, fold
from qregime.tables.options import ReadRequest

_NAMES_A_PATIENT = re.compile(
    r"id\b|\bid|\b(no|nr|num|pt|x|n|mrn)\b|number|subj|pat|part|row|index|record|case|obs|name|code|key|^$"
)


def has_row_names(headers: Sequence[str], rows: Sequence[Sequence[object]], request: ReadRequest) -> bool:
    """Judged by the first `rows`. The wrong answer would move every value to its neighbour's column."""
    if request.options.row_names is not None:
        return request.options.row_names
    if not rows or any(len(row) != len(headers) + 1 for row in rows):
        return False
    first, second, last = ([str(row[at]).strip() for row in rows] for at in (0, 1, -1))
    if not _could_be_names(first):
        return False
    if any(last):
        return True
    header = fold(headers[0])
    if _NAMES_A_PATIENT.search(header.replace("_", " ")) or header == fold(request.spec.id or ""):
        if not _could_be_names(second):
            return False
    elif first == [str(at) for at in range(len(rows))] or (
        first == [str(at + 1) for at in range(len(rows))] and header in map(fold, request.columns)
    ):
        return True
    message = (
        "Every row has one cell more than the header, and its last is empty. If the first cell is a row name that "
        "has no header, set `row_names` to true. If each row just ends in a delimiter, set it to false."
    )
    raise QregimeError.at("ambiguous_data", "data", message)


def _could_be_names(cells: Sequence[str]) -> bool:
    """All different, and none a fraction."""
    fractions = (re.fullmatch(NUMBER, each.replace(",", ".")) and not each.isdigit() for each in cells)
    return len(set(cells)) == len(cells) and all(cells) and not any(fractions)
