"""A table that was compressed, or put in a zip file by itself."""

import bz2
import gzip
import io
import lzma
from typing import IO
from zipfile import ZipFile

from qregime.tables.options import ReadRequest
from qregime.tables.table import unreadable

_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def unpacked(content: bytes, request: ReadRequest) -> bytes:
    """Anything else, a workbook too, is given back as it is."""
    if (stream := _opened(content)) is None:
        return content
    with stream:
        # Measure first and keep nothing, so that a small file cannot claim the memory that the limit allows.
        while stream.read(2**20):
            request.check_unpacked(stream.tell())
        size = stream.tell()
        stream.seek(0)
        return stream.read(size)


def _opened(content: bytes) -> IO[bytes] | io.BufferedIOBase | None:
    if content.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=io.BytesIO(content))
    if content.startswith(b"BZh") and content[4:10] == b"1AY&SY":
        return bz2.BZ2File(io.BytesIO(content))
    if content.startswith(b"\xfd7zXZ\0"):
        return lzma.LZMAFile(io.BytesIO(content))
    if not content.startswith(b"PK\x03\x04") or _WORKBOOK_PARTS & set(
        (archive := ZipFile(io.BytesIO(content))).namelist()
    ):
        return None
    hidden = (".", "__MACOSX", "Thumbs.db")
    files = [
        each
        for each in archive.infolist()
        if not each.is_dir()
        and not any(part.startswith(hidden) for part in each.filename.removeprefix("./").split("/"))
    ]
    if len(files) != 1:
        raise unreadable(f"This zip file holds {len(files):,} files, and no workbook. Send the table by itself.")
    if files[0].flag_bits & 1:
        raise unreadable("This zip file is encrypted. Save it without a password.")
    try:
        return archive.open(files[0])
    except NotImplementedError:
        raise unreadable("This zip file's kind of compression is not read. Unpack it, and send the table.") from None
