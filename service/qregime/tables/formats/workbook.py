"""Excel and OpenDocument workbooks."""

import io
import re
from collections.abc import Iterator
from itertools import islice
from xml.etree import ElementTree
from zipfile import ZipFile

from python_calamine import CalamineSheet, CalamineWorkbook

from qregime.regime.base.errors import QregimeError, listed, suggestion
from qregime.regime.base.labels import fold
from qregime.tables.formats.grid import HEAD_ROWS, Row, find_header, read_grid
from qregime.tables.options import ReadRequest
from qregime.tables.table import CELL_ERROR, Table

# An error other than #N/A, or a formula that was never calculated.
_FORMULA = rb"<f(?:[^>]*/>|[^>]*>[^<]*</f>)"
_BROKEN_CELL = re.compile(
    rb'<c r="([A-Z]+)([0-9]+)"(?:[^>]* t="e"[^>]*>(?:%b)?<v>(?!#N/A)|(?![^>]* t="str")[^>]*>%b(?:<v ?/>|<v></v>)?</c>)'
    % (_FORMULA, _FORMULA)
)


def read_workbook(content: bytes, request: ReadRequest) -> Table:
    archive = ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
    if archive:
        request.check_unpacked(sum(member.file_size for member in archive.infolist()))
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
    name = _choose_sheet(workbook, request)
    broken = _broken_cells(archive, name) if archive and "xl/workbook.xml" in archive.namelist() else {}
    sheet = workbook.get_sheet_by_name(name)
    request.check_size(rows=sheet.height - HEAD_ROWS, columns=sheet.width)
    head = list(islice(_rows(sheet, broken), HEAD_ROWS))
    header_at, _ = find_header(head, request)
    return read_grid(head, header_at, islice(_rows(sheet, broken), header_at + 1, None), request)


def _rows(sheet: CalamineSheet, broken: dict[int, list[int]]) -> Iterator[Row]:
    """From the sheet's first row, but from its first column that is in use."""
    for number, row in enumerate(sheet.iter_rows() if sheet.start else (), start=1):
        for column in broken.get(number, ()):
            if sheet.start and 0 <= column - sheet.start[1] < len(row):
                row[column - sheet.start[1]] = CELL_ERROR
        yield row


def _broken_cells(archive: ZipFile, sheet: str) -> dict[int, list[int]]:
    """Columns by row number. The workbook parser gives these cells as empty, which would pass for a missing value."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    link = next(
        value for each in sheets if each.get("name") == sheet for key, value in each.items() if key.endswith("}id")
    )
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    broken: dict[int, list[int]] = {}
    for cell in _BROKEN_CELL.finditer(archive.read(target[1:] if target.startswith("/") else f"xl/{target}")):
        column = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(cell[1]))) - 1
        broken.setdefault(int(cell[2]), []).append(column)
    return broken


def _choose_sheet(workbook: CalamineWorkbook, request: ReadRequest) -> str:
    names, wanted = workbook.sheet_names, request.options.sheet
    if wanted is not None:
        if chosen := [name for name in names if fold(name) == fold(wanted)]:
            return wanted if wanted in chosen else chosen[0]
        message = f"There is no sheet {wanted!r} among {listed(names)}.{suggestion(wanted, names)}"
        raise QregimeError.at("invalid_data", "sheet", message)
    if len(names) == 1:
        return names[0]
    heads = ((name, list(islice(_rows(workbook.get_sheet_by_name(name), {}), HEAD_ROWS))) for name in names)
    known = {name: find_header(head, request)[1] for name, head in heads}
    best = [name for name in names if known[name] == max(known.values())]
    if len(best) > 1 and known[best[0]]:
        message = f"The sheets {listed(best)} all have the spec's columns. Set `sheet` to one of them."
        raise QregimeError.at("ambiguous_data", "sheet", message)
    return best[0]
