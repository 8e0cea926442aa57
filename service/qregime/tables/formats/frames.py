"""Formats whose columns have types: pandas frames, Parquet, Stata and SAS. Rows are counted from 1."""

import io
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from qregime.regime.base.errors import QregimeError
from qregime.tables.headers import absent_columns, find_columns, header_text
from qregime.tables.options import ReadRequest
from qregime.tables.table import Cells, Table, unreadable

_CHUNK = 20_000
_XPORT_ZERO = 1e-78  # pandas reads a SAS transport file's 0 as 5.4e-79


def read_frame(frame: pd.DataFrame, request: ReadRequest) -> Table:
    request.check_size(rows=len(frame))
    headers = [header_text(name) for name in frame.columns]
    positions = find_columns(headers, request)
    labels = frame.columns.tolist()
    columns = {name: _cells(frame[labels[position]]) for name, position in positions.items()}
    rows = np.arange(1, len(frame) + 1)
    could_be_empty = all(np.isnan(cells.numbers).any() for cells in columns.values())
    if could_be_empty and (empty := frame.isna().all(axis=1).to_numpy()).any():
        columns = {name: _cells(frame[labels[position]][~empty]) for name, position in positions.items()}
        rows = rows[~empty]
    return Table(columns, rows, absent_columns(positions, headers, request))


def read_parquet(content: bytes, request: ReadRequest) -> Table:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(pa.BufferReader(content))
    metadata, headers = file.metadata, file.schema_arrow.names
    request.check_size(rows=metadata.num_rows, columns=metadata.num_columns)
    request.check_unpacked(sum(metadata.row_group(at).total_byte_size for at in range(metadata.num_row_groups)))
    used = [headers[position] for position in find_columns(headers, request).values()]
    batches = file.iter_batches(_CHUNK, columns=used, use_threads=False)
    return _read_chunks(headers, (batch.to_pandas(ignore_metadata=True) for batch in batches), request)


def read_stata(content: bytes, request: ReadRequest) -> Table:
    """Value labels name the levels of factors and treatments. Numbers stay numbers, even where some have a label."""

    def chunks(columns: list[str], *, labelled: bool) -> Iterator[pd.DataFrame]:
        options: dict[str, Any] = {"convert_dates": False, "convert_categoricals": labelled, "columns": columns}
        with pd.read_stata(io.BytesIO(content), chunksize=request.limits.max_rows + 1, **options) as reader:
            yield from reader

    def with_labels(plain: pd.DataFrame, labelled: pd.DataFrame) -> pd.DataFrame:
        """A missing-value code stays missing, whatever its label says."""
        codes = list(request.spec.missing_numbers)
        return plain.assign(**{each: labelled[each].mask(plain[each].isin(codes)) for each in labels})

    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        headers = list(reader.variable_labels())
    found = {name: headers[position] for name, position in find_columns(headers, request).items()}
    labels = [header for name, header in found.items() if name in request.plan.label_columns]
    frames = chunks(list(found.values()), labelled=False)
    return _read_chunks(headers, map(with_labels, frames, chunks(labels, labelled=True)) if labels else frames, request)


def read_sas(content: bytes, kind: Literal["xport", "sas7bdat"], request: ReadRequest) -> Table:
    encoding = request.options.encoding or ("infer" if kind == "sas7bdat" else "utf-8")
    reader: Any
    with pd.read_sas(io.BytesIO(content), format=kind, encoding=encoding, chunksize=_CHUNK) as reader:
        headers = [str(name) for name in (reader.columns if kind == "xport" else reader.column_names)]
        table = _read_chunks(headers, reader, request)
    for cells in table.columns.values():
        cells.numbers[np.abs(cells.numbers) < _XPORT_ZERO] = 0.0
    return table


def _read_chunks(headers: list[str], chunks: Iterable[pd.DataFrame], request: ReadRequest) -> Table:
    positions: Mapping[str, int] = find_columns(headers, request)
    faults = absent_columns(positions, headers, request)
    if not positions:
        raise QregimeError("invalid_data", faults)
    parts: dict[str, list[Cells]] = {name: [] for name in positions}
    rows = size = 0
    for chunk in chunks:
        rows += len(chunk)
        request.check_size(rows=rows)
        for name, position in positions.items():
            parts[name].append(cells := _cells(chunk[headers[position]]))
            size += 0 if cells.text is None else cells.text.nbytes
        request.check_unpacked(size)
    if not rows:
        raise unreadable("The table is empty.")
    return Table({name: Cells.joined(each) for name, each in parts.items()}, np.arange(1, rows + 1), faults)


def _cells(column: "pd.Series[Any]") -> Cells:
    if str(column.dtype) in ("float32", "Float32", "float[pyarrow]"):
        # By way of its shortest decimal, so that 999.9 is not read as 999.90002.
        return Cells(
            pa.array(column).cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
        )
    if column.dtype.kind in "iuf":
        return Cells(column.to_numpy(dtype=np.float64))
    if isinstance(column.dtype, pd.StringDtype):
        return Cells(
            np.full(len(column), np.nan), pa.chunked_array([pa.array(column)]).combine_chunks().cast(pa.large_string())
        )
    return Cells.of(column.tolist())
