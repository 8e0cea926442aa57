"""The one reader. It tells a file's format by its content, never by its name."""

import gzip
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd

from qregime.regime.base.errors import QregimeError
from qregime.regime.base.limits import UNLIMITED, Limits
from qregime.regime.cohort import Cohort
from qregime.regime.model.consistency import levels_of
from qregime.regime.model.stored import FittedRegime
from qregime.regime.spec.plan import Plan
from qregime.tables.checking import check_table
from qregime.tables.formats.delimited import read_delimited
from qregime.tables.formats.encoding import find_encoding
from qregime.tables.formats.frames import read_frame, read_parquet, read_sas, read_stata
from qregime.tables.formats.records import read_records
from qregime.tables.formats.workbook import read_workbook
from qregime.tables.options import ReadOptions, ReadRequest
from qregime.tables.table import Table, unreadable

_SAS7BDAT = bytes(12) + bytes.fromhex("c2ea8160b31411cf")
_OLD_STATA = tuple(bytes([release, byte_order, 1]) for release in range(102, 116) for byte_order in (1, 2))


def read_cohort(source: bytes | pd.DataFrame, request: ReadRequest) -> Cohort:
    if isinstance(source, pd.DataFrame):
        return check_table(read_frame(source, request), request)
    content = _gunzip(source, request) if source.startswith(b"\x1f\x8b") else source
    table = _read_binary(content, request)
    return _read_text(content, request) if table is None else check_table(table, request)


def read_for(
    regime: FittedRegime, source: bytes | pd.DataFrame, options: ReadOptions, limits: Limits
) -> tuple[Cohort, Plan]:
    """Other patients, as a stored regime's spec describes them."""
    plan = replace(Plan.of(regime.spec, UNLIMITED), limits=limits)
    return read_cohort(source, ReadRequest(plan, options, levels_of(regime.spec, regime.stages))), plan


def _read_binary(content: bytes, request: ReadRequest) -> Table | None:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        with _damage("workbook, without a password"):
            return read_workbook(content, request)
    if request.options.sheet is not None:
        raise QregimeError.at("invalid_data", "sheet", "Only a workbook has sheets, and this file is none.")
    if content.startswith(b"PAR1\x15"):
        with _damage("Parquet file"):
            return read_parquet(content, request)
    if content.startswith((b"<stata_dta>", *_OLD_STATA)):
        with _damage("Stata file"):
            return read_stata(content, request)
    if content.startswith((_SAS7BDAT, b"HEADER RECORD*******LIB")):
        with _damage("SAS data set or version 5 transport file"):
            return read_sas(content, "sas7bdat" if content.startswith(_SAS7BDAT) else "xport", request)
    return None


def _read_text(content: bytes, request: ReadRequest) -> Cohort:
    encoding = find_encoding(content, request)
    start = "".join(content[:4096].decode(encoding.name, "ignore").lstrip("\ufeff").split())
    if start.startswith(('{"', "{}", "[{", "[]", "[[")):
        table = read_records(content.decode(encoding.name).lstrip("\ufeff"), request)
    else:
        table = read_delimited(content, encoding.name, request)
    cohort = check_table(table, request)
    if encoding.guessed and not all(label.isascii() for labels in cohort.levels.values() for label in labels):
        return replace(cohort, notices=(encoding.notice(), *cohort.notices))
    return cohort


def _gunzip(content: bytes, request: ReadRequest) -> bytes:
    with _damage("gzip file"), gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
        # Measure first and keep nothing, so that a small file cannot claim the memory that the limit allows.
        while stream.read(2**20):
            request.check_unpacked(stream.tell())
        size = stream.tell()
        stream.seek(0)
        return stream.read(size)


@contextmanager
def _damage(kind: str) -> Iterator[None]:
    """Parsers of binary formats fail in every way on a damaged file, and their messages may quote it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (QregimeError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # a panic in the workbook parser is not an Exception
        raise unreadable(f"This is not a readable {kind}. It may be cut short or damaged: save it again.") from None
