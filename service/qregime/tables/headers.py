"""Matching a table's headers to the spec's column names."""

from collections.abc import Callable, Collection, Iterable, Sequence

from qregime.regime.base.errors import Fault, QregimeError, fault, listed, refuse_any, suggestion
from qregime.regime.base.labels import fold, label
from qregime.tables.options import ReadRequest


def header_text(cell: object) -> str:
    """A workbook gives the header 2020 as the number 2020.0."""
    return cell if isinstance(cell, str) else "" if cell is None else label(cell)


def count_known(cells: Iterable[object], request: ReadRequest) -> int:
    """How many of the spec's columns a row names."""
    return len(set(map(fold, request.columns)).intersection(fold(header_text(cell)) for cell in cells))


def find_columns(headers: Sequence[str], request: ReadRequest) -> dict[str, int]:
    """The position of each of the spec's columns that is there. Headers that the spec does not name may repeat."""
    request.check_size(columns=len(headers))
    key = str if request.options.exact_headers else fold
    positions: dict[str, list[int]] = {}
    for position, header in enumerate(headers):
        positions.setdefault(key(header), []).append(position)
    found = {name: positions[key(name)] for name in request.columns if key(name) in positions}
    refuse_any(
        "ambiguous_data",
        [_ambiguity(name, [headers[at] for at in places]) for name, places in found.items() if len(places) > 1],
    )
    return {name: places[0] for name, places in found.items()}


def absent_columns(found: Collection[str], headers: Iterable[str], request: ReadRequest) -> tuple[Fault, ...]:
    taken = set(map(fold, found))
    spare = [header for header in headers if fold(header) not in taken]
    return tuple(
        fault(
            f"data.{name}", f"There is no column {name!r}.{suggestion(name, spare) or ' Add it, or correct the spec.'}"
        )
        for name in request.columns
        if name not in found
    )


def choose_sheet(names: Sequence[str], known: Callable[[str], int], request: ReadRequest) -> str:
    """Among a file's tables: the one that was asked for, or else the one in which most columns are `known`."""
    if (wanted := request.options.sheet) is not None:
        if chosen := [name for name in names if fold(name) == fold(wanted)]:
            return wanted if wanted in chosen else chosen[0]
        message = f"There is no sheet {wanted!r} among {listed(names)}.{suggestion(wanted, names)}"
        raise QregimeError.at("invalid_data", "sheet", message)
    counts = {name: known(name) if len(names) > 1 else 0 for name in names}
    best = [name for name in names if counts[name] == max(counts.values())]
    if len(best) > 1 and counts[best[0]]:
        message = f"The sheets {listed(best)} all have the spec's columns. Set `sheet` to one of them."
        raise QregimeError.at("ambiguous_data", "sheet", message)
    return best[0]


def _ambiguity(name: str, spellings: list[str]) -> Fault:
    remedy = "Rename one" + (f", or set `exact_headers` to take {name!r}." if spellings.count(name) == 1 else ".")
    return fault(f"data.{name}", f"The headers {listed(spellings[:5])} could each be this column. {remedy}")
