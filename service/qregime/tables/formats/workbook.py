"""Excel and OpenDocument workbooks."""

import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, TypeAlias
from xml.etree import ElementTree
from zipfile import ZipFile

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum

from qregime.tables.formats.grid import HEAD_ROWS, Row, find_header, read_grid
from qregime.tables.headers import choose_sheet
from qregime.tables.options import ReadRequest
from qregime.tables.table import CELL_ERROR, Table

_Merge: TypeAlias = tuple[int, int, int]
"""The first row, last row and first column, counted from 0."""
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
# An error other than #N/A and SPSS's #NULL!, or a formula that was never calculated.
_FORMULA = rb"<f(?:[^>]*/>|[^>]*>[^<]*</f>)"
_BROKEN_CELL = re.compile(
    rb'<c r="([A-Z]+)([0-9]+)"(?:[^>]* t="e"[^>]*>(?:%b)?<v>(?!#N/A|#NULL!)'
    rb'|(?![^>]* t="str")[^>]*>%b(?:<v ?/>|<v></v>)?</c>)' % (_FORMULA, _FORMULA)
)


def read_workbook(content: bytes, request: ReadRequest) -> Table:
    archive = ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
    if archive:
        request.check_unpacked(sum(member.file_size for member in archive.infolist()))
    workbook, parts = CalamineWorkbook.from_filelike(io.BytesIO(content)), archive.namelist() if archive else []

    def head(rows: Iterator[Row]) -> list[Row]:
        return list(islice(rows, HEAD_ROWS))

    def known(name: str) -> int:
        return find_header(head(_rows(workbook.get_sheet_by_name(name), {}, [])), request)[1]

    name = choose_sheet(
        [each.name for each in workbook.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet], known, request
    )
    broken = _broken_cells(archive, name) if archive and "xl/workbook.xml" in parts else {}
    sheet = workbook.get_sheet_by_name(name)
    request.check_size(rows=sheet.height - HEAD_ROWS, columns=sheet.width)
    merged = [(top, bottom, left) for (top, left), (bottom, _) in sheet.merged_cell_ranges or ()]
    if archive and "content.xml" in parts:
        merged = list(_spanned_cells(archive, name))
    top = head(_rows(sheet, broken, merged))
    header_at, _ = find_header(top, request)
    body = islice(_rows(sheet, broken, [each for each in merged if each[0] > header_at]), header_at + 1, None)
    return read_grid(top, header_at, body, request)


def _rows(sheet: CalamineSheet, broken: dict[int, list[int]], merged: Sequence[_Merge]) -> Iterator[Row]:
    """From the sheet's first row, but from its first column that is in use.

    A merged cell's value belongs to all its rows. It stays in its first column, or one reading would pass for two.
    """
    if not sheet.start:
        return
    starting: dict[int, list[tuple[int, int]]] = {}
    for top, bottom, column in merged:
        starting.setdefault(top, []).append((column - sheet.start[1], bottom))
    carried: dict[int, tuple[Any, int]] = {}
    for at, row in enumerate(sheet.iter_rows()):
        for column in broken.get(at + 1, ()):
            if 0 <= column - sheet.start[1] < len(row):
                row[column - sheet.start[1]] = CELL_ERROR
        for column, (value, bottom) in carried.items():
            row[column] = value if at <= bottom else row[column]
        carried |= {column: (row[column], bottom) for column, bottom in starting.get(at, ()) if 0 <= column < len(row)}
        yield row


def _spanned_cells(archive: ZipFile, sheet: str) -> Iterator[_Merge]:
    """OpenDocument's merged cells, which the workbook parser does not report."""
    if not re.search(rb'number-rows-spanned="(?!1")', content := archive.read("content.xml")):
        return
    row = column = 0
    for event, node in ElementTree.iterparse(io.BytesIO(content), ("start", "end")):
        tag = node.tag.removeprefix(_TABLE)
        if event == "start" and tag == "table":
            wanted, row = node.get(f"{_TABLE}name") == sheet, 0
        elif event == "end" and tag == "table-row":
            row, column = row + int(node.get(f"{_TABLE}number-rows-repeated", 1)), 0
            node.clear()
        elif event == "end" and tag in ("table-cell", "covered-table-cell"):
            if wanted and (rows := int(node.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                yield row, row + rows - 1, column
            column += int(node.get(f"{_TABLE}number-columns-repeated", 1))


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
