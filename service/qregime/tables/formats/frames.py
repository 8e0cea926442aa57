"""Tables whose columns have types: data frames, Parquet and Arrow. Rows are counted from 1."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from qregime.regime.base.arrays import Mask
from qregime.tables.headers import absent_columns, find_columns, header_text
from qregime.tables.options import ReadRequest
from qregime.tables.table import Cells, Table

_CHUNK = 20_000


def read_frame(frame: pd.DataFrame, request: ReadRequest) -> Table:
    headers = [header_text(name) for name in frame.columns]
    table = typed_table(headers, len(frame), lambda at: _cells(frame.iloc[:, at]), request)
    if all(np.isnan(cells.numbers).any() for cells in table.columns.values()):
        return _without(table, frame.isna().all(axis=1).to_numpy())
    return table


def read_arrow_stream(source: object, request: ReadRequest) -> Table:
    """Anything with the Arrow stream interface, as polars' frames have."""
    stream = pa.RecordBatchReader.from_stream(source)
    return _read_batches(stream.schema.names, stream, request)


def read_parquet(content: bytes, request: ReadRequest) -> Table:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(pa.BufferReader(content))
    metadata, headers = file.metadata, file.schema_arrow.names
    request.check_size(rows=metadata.num_rows, columns=metadata.num_columns)
    request.check_unpacked(sum(metadata.row_group(at).total_byte_size for at in range(metadata.num_row_groups)))
    used = [headers[position] for position in find_columns(headers, request).values()]
    return _read_batches(headers, file.iter_batches(_CHUNK, columns=used, use_threads=False), request)


def read_feather(content: bytes, request: ReadRequest) -> Table:
    file = pa.ipc.open_file(pa.BufferReader(content), options=pa.ipc.IpcReadOptions(use_threads=False))

    def checked(at: int) -> pa.RecordBatch:
        batch = file.get_batch(at)
        batch.validate(full=True)  # the format is read in place, on trust
        return batch

    return _read_batches(file.schema.names, map(checked, range(file.num_record_batches)), request)


def typed_table(headers: Sequence[str], rows: int, cells: Callable[[int], Cells], request: ReadRequest) -> Table:
    """`cells` gives the column at a position."""
    request.check_size(rows=rows)
    positions = find_columns(headers, request)
    columns = {name: cells(position) for name, position in positions.items()}
    return Table(columns, np.arange(1, rows + 1), absent_columns(positions, headers, request))


def _read_batches(headers: list[str], batches: Iterable[pa.RecordBatch], request: ReadRequest) -> Table:
    parts = {position: [Cells.of(())] for position in find_columns(headers, request).values()}
    rows = size = 0
    for batch in batches:
        request.check_size(rows=(rows := rows + len(batch)))
        for position, own in parts.items():
            own.append(cells := Cells.of_arrow(batch.column(headers[position])))
            size += 0 if cells.text is None else cells.text.nbytes
        request.check_unpacked(size)
    return typed_table(headers, rows, lambda at: Cells.joined(parts[at]), request)


def _without(table: Table, empty: Mask) -> Table:
    kept = np.flatnonzero(~empty)
    return Table({name: each.take(kept) for name, each in table.columns.items()}, table.rows[kept], table.faults)


def _cells(column: "pd.Series[Any]") -> Cells:
    if column.dtype == np.float64:
        return Cells(column.to_numpy())
    try:
        return Cells.of(column.tolist()) if column.dtype == object else Cells.of_arrow(pa.array(column))
    except (pa.ArrowException, UnicodeError):
        return Cells.of(column.tolist())
