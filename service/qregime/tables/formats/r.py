"""R's .rds and .rda files. Only a data frame's plain columns are looked at, and nothing in them is run."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from qregime.tables.formats.frames import typed_table
from qregime.tables.headers import choose_sheet, count_known
from qregime.tables.options import ReadRequest
from qregime.tables.table import Cells, Table, unreadable

if TYPE_CHECKING:
    from rdata.parser import RObject

_LATIN1, _UTF8 = 4, 8  # among a string's flags


def read_r(content: bytes, request: ReadRequest) -> Table:
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    def bounded(name: bytes) -> Any:
        def construct(state: "RObject") -> Any:  # a few bytes can ask for a sequence of any length
            request.check_size(rows=int(state.value[0]))
            return DEFAULT_ALTREP_MAP[name](state)

        return construct

    sequences = {name: bounded(name) for name in (b"compact_intseq", b"compact_realseq")}
    saved = content.startswith(b"RD")
    parsed = parse_data(
        content, altrep_constructor_dict={**DEFAULT_ALTREP_MAP, **sequences}, extension=".rda" if saved else ".rds"
    )
    encoding = request.options.encoding or (parsed.extra.encoding or "utf-8").replace("ANSI_X3.4-1968", "utf-8")
    objects = dict(_pairs(parsed.object)) if saved else {"": parsed.object}
    frames = {name: each for name, each in objects.items() if "data.frame" in _strings(_attributes(each).get("class"))}
    if not frames:
        raise unreadable("This R file holds no data frame. Save one with saveRDS(as.data.frame(x), file).")
    headers = {
        name: [each or "" for each in _strings(_attributes(frame).get("names"), encoding)]
        for name, frame in frames.items()
    }
    name = choose_sheet(list(frames), lambda each: count_known(headers[each], request), request)
    columns = frames[name].value

    def cells(position: int) -> Cells:
        if len((found := _cells(columns[position], encoding, headers[name][position])).numbers) != rows:
            raise unreadable(f"The column {headers[name][position]!r} is a matrix or a list. Make it a plain vector.")
        return found

    rows = _height(_attributes(frames[name])["row.names"].value)
    return typed_table(headers[name], rows, cells, request)


def _height(row_names: Any) -> int:
    """R writes the names 1 to n as (NA, -n)."""
    compact = len(row_names) == 2 and np.ma.is_masked(row_names[0])
    return abs(int(row_names[1])) if compact else len(row_names)


def _cells(column: "RObject", encoding: str, header: str) -> Cells:
    attributes, kind = _attributes(column), column.info.type.name
    if kind == "STR":
        return Cells.of(_strings(column, encoding))
    if kind not in ("LGL", "INT", "REAL") or "integer64" in _strings(attributes.get("class")):
        raise unreadable(f"The column {header!r} is of a kind that is not read. Make it numeric or character.")
    if kind == "LGL":
        return Cells.of_arrow(pa.array(np.ma.getdata(column.value), mask=np.ma.getmaskarray(column.value)))
    numbers = np.ma.filled(np.ma.asarray(column.value).astype(np.float64), np.nan)
    if "levels" in attributes:
        return Cells.of(_strings(attributes["levels"], encoding)).take(np.nan_to_num(numbers).astype(np.int64) - 1)
    # Haven keeps SPSS's missing values beside the numbers.
    codes = attributes["na_values"].value if "na_values" in attributes else ()
    low, high = attributes["na_range"].value if "na_range" in attributes else (np.inf, -np.inf)
    return Cells(np.where(np.isin(numbers, codes) | ((low <= numbers) & (numbers <= high)), np.nan, numbers))


def _attributes(node: "RObject") -> dict[str, "RObject"]:
    return dict(_pairs(node.attributes))


def _pairs(node: "RObject | None") -> Iterator[tuple[str, "RObject"]]:
    while node is not None and node.info.type.name == "LIST" and node.tag:
        value, rest = node.value
        yield (
            (node.tag.referenced_object or node.tag).value.value.decode(errors="replace"),
            value.referenced_object or value,
        )
        node = rest


def _strings(node: "RObject | None", encoding: str = "utf-8") -> list[str | None]:
    """A string is marked as Latin-1 or UTF-8, or else in the file's `encoding`."""
    strings = node.value if node is not None and node.info.type.name == "STR" else ()
    return [
        None
        if each.value is None
        else each.value.decode(
            "cp1252" if each.info.gp & _LATIN1 else "utf-8" if each.info.gp & _UTF8 else encoding, "replace"
        )
        for each in strings
    ]
