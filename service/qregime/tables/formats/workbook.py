"""Excel and OpenDocument workbooks."""

import io
import zipfile
from itertools import islice

from python_calamine import CalamineSheet, CalamineWorkbook

from qregime.regime.errors import QregimeError, listed, suggestion
from qregime.regime.labels import fold
from qregime.tables.formats.grid import HEAD_ROWS, Row, find_header, read_grid
from qregime.tables.options import Order
from qregime.tables.table import Table


def read_workbook(content: bytes, order: Order) -> Table:
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            order.check_unpacked(sum(member.file_size for member in archive.infolist()))
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheet = workbook.get_sheet_by_name(_choose_sheet(workbook, order))
    order.check_size(rows=sheet.height - HEAD_ROWS, columns=sheet.width)
    head = _head(sheet)
    header_at, _ = find_header(head, order)
    return read_grid(head, header_at, islice(sheet.iter_rows(), header_at + 1, None) if head else (), order)


def _head(sheet: CalamineSheet) -> list[Row]:
    return list(islice(sheet.iter_rows(), HEAD_ROWS)) if sheet.height else []


def _choose_sheet(workbook: CalamineWorkbook, order: Order) -> str:
    names, wanted = workbook.sheet_names, order.options.sheet
    if wanted is not None:
        if chosen := [name for name in names if fold(name) == fold(wanted)]:
            return wanted if wanted in chosen else chosen[0]
        message = f"There is no sheet {wanted!r} among {listed(names)}.{suggestion(wanted, names)}"
        raise QregimeError.at("invalid_data", "sheet", message)
    if len(names) == 1:
        return names[0]
    known = {name: find_header(_head(workbook.get_sheet_by_name(name)), order)[1] for name in names}
    best = [name for name in names if known[name] == max(known.values())]
    if len(best) > 1 and known[best[0]]:
        message = f"The sheets {listed(best)} all have the spec's columns. Set `sheet` to one of them."
        raise QregimeError.at("ambiguous_data", "sheet", message)
    return best[0]
