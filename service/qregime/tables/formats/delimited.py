"""CSV, TSV and their relatives."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise

from qregime.tables.formats.grid import HEAD_ROWS, find_header, read_grid
from qregime.tables.formats.quotes import Quotes
from qregime.tables.headers import find_columns
from qregime.tables.options import ReadRequest
from qregime.tables.table import Table, unreadable

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " "}
_LONGEST_LINE = 2**20


@dataclass(frozen=True)
class _Layout:
    """The top of a file, split by one delimiter."""

    delimiter: str
    head: list[list[str]]
    header_at: int
    known: int
    lines_to_body: int

    @classmethod
    def of(cls, lines: list[str], delimiter: str, request: ReadRequest) -> "_Layout":
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        head, ends = [], []
        with suppress(csv.Error):  # the strict reading that follows reports it
            for row in reader:
                head.append(row[: request.limits.max_columns + 1])
                ends.append(reader.line_num)
        header_at, known = find_header(head, request)
        return cls(delimiter, head, header_at, known, ends[header_at] if header_at < len(ends) else 0)


def read_delimited(content: bytes, encoding: str, request: ReadRequest) -> Table:
    request.check_size(rows=content.count(b"\n") - HEAD_ROWS)  # at once, rather than after reading that many
    lines = _lines(content, encoding, request)
    top = list(islice(lines, HEAD_ROWS))
    declared = re.fullmatch(r'"?sep=([^"\r\n ])"?[\s,;]*', top[0], re.IGNORECASE) if top else None
    if declared:
        top[0] = "\n"
    if request.options.delimiter:
        delimiters = [_DELIMITERS[request.options.delimiter]]
    else:
        delimiters = [declared[1]] if declared else list(_DELIMITERS.values())
    layouts = (_Layout.of(top, delimiter, request) for delimiter in delimiters)
    # Any text has spaces, so they must show more of the spec's columns than another delimiter does.
    layout = max(layouts, key=lambda each: (each.known, each.delimiter != " ", max(map(len, each.head), default=0)))

    body = _rows(chain(top[layout.lines_to_body :], lines), layout, request)
    return replace(read_grid(layout.head, layout.header_at, body, request), may_use_commas=layout.delimiter == ";")


def _lines(content: bytes, encoding: str, request: ReadRequest) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(content), encoding=encoding, newline="")
    while line := stream.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            request.check_size(columns=max(map(line.count, _DELIMITERS.values())))
            raise unreadable(f"A line is longer than {_LONGEST_LINE:,} characters. Leave out columns of long text.")
        # Old Windows programs end a file with Ctrl-Z.
        yield line.strip("\ufeff\x1a")


def _rows(lines: Iterator[str], layout: _Layout, request: ReadRequest) -> Iterator[list[str]]:
    header, number, at_start = layout.head[layout.header_at], layout.header_at + 2, True
    quotes = Quotes(layout.delimiter, len(header), find_columns(header, request).values())

    def mended() -> Iterator[str]:
        nonlocal at_start
        for line, following in pairwise(chain(lines, [""])):
            starts, at_start = at_start, False
            yield quotes.mend(line, following) if starts and '"' in line else line

    # Strict, because otherwise one unclosed quote swallows the rows after it.
    reader = csv.reader(mended(), delimiter=layout.delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            yield row
            number, at_start = number + 1, True
    except csv.Error:
        raise unreadable(
            f"A quoted cell in row {number} does not end where it should. The file may be cut short, or a quote "
            "inside a cell may need doubling."
        ) from None
