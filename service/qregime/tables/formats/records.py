"""JSON: an array of rows, an object with that array under `data`, or one row a line. Rows are parsed one at a time."""

import json
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from qregime.regime.base.errors import Code, QregimeError
from qregime.tables.formats.grid import Row, collect, is_blank
from qregime.tables.headers import absent_columns, find_columns
from qregime.tables.options import ReadRequest
from qregime.tables.table import Table, unreadable

_SPACE = re.compile(r"[ \t\r\n]*")
_PLAIN = json.JSONDecoder()
_ROWS = json.JSONDecoder(object_pairs_hook=tuple, parse_int=float)  # pairs keep a repeated key visible


class _Scanner:
    def __init__(self, text: str, code: Code, location: str) -> None:
        self.text = text
        self.position = 0
        self._code = code
        self._location = location

    def peek(self) -> str:
        space = _SPACE.match(self.text, self.position)
        self.position = space.end() if space else self.position
        return self.text[self.position : self.position + 1]

    def value(self, decoder: json.JSONDecoder = _ROWS) -> Any:
        self.peek()
        try:
            value, self.position = decoder.raw_decode(self.text, self.position)
        except (ValueError, RecursionError) as error:
            self.position = getattr(error, "pos", self.position)
            raise self.malformed() from None
        return value

    def items(self, brackets: str) -> Iterator[int]:
        """Step through an array or object. The caller reads each item; they are counted from 1."""
        self._expect(brackets[0])
        count = 0
        while self.peek() != brackets[1]:
            if count:
                self._expect(",")
            count += 1
            yield count
        self.position += 1

    def members(self) -> Iterator[str]:
        """Step through an object. The caller reads each key's value."""
        for _ in self.items("{}"):
            if self.peek() != '"':
                raise self.malformed()
            key = self.value()
            self._expect(":")
            yield key

    def end(self) -> None:
        if self.peek():
            raise self.malformed()

    def malformed(self) -> QregimeError:
        line = self.text.count("\n", 0, self.position) + 1
        column = self.position - self.text.rfind("\n", 0, self.position)
        message = f"Not the expected JSON at line {line}, character {column}. It may be cut short."
        return QregimeError.at(self._code, self._location, message)

    def _expect(self, character: str) -> None:
        if self.peek() != character:
            raise self.malformed()
        self.position += 1


def without_rows(body: bytes) -> dict[str, Any]:
    """A request's JSON object with its `data` array emptied, so that the rest can be checked first."""
    try:
        scanner = _Scanner(body.decode("utf-8-sig"), "invalid_request", "body")
    except UnicodeError:
        raise QregimeError.at("invalid_request", "body", "Must be JSON in UTF-8.") from None
    members: dict[str, Any] = {}
    for key in scanner.members():
        if key in members:
            raise QregimeError.at("invalid_request", key, "Is given twice.")
        if key == "data" and scanner.peek() == "[":
            for _ in scanner.items("[]"):
                scanner.value()
            members[key] = []
        else:
            members[key] = scanner.value(_PLAIN)
    scanner.end()
    return members


def read_records(text: str, request: ReadRequest) -> Table:
    names = request.columns
    found: set[str] = set()
    headers: set[str] = set()

    @lru_cache(maxsize=1024)
    def positions(keys: tuple[str, ...]) -> list[int]:
        """-1, which `records` makes an empty cell, for a column that the row lacks."""
        places = find_columns(keys, request)
        found.update(places)
        headers.update(keys)
        request.check_size(columns=len(headers))
        return [places.get(name, -1) for name in names]

    def records() -> Iterator[tuple[int, Row]]:
        for number, row in _rows(_Scanner(text, "invalid_data", "data")):
            if not isinstance(row, tuple):
                raise unreadable(f"Row {number} is not an object. Each row maps column names to values.")
            keys, values = zip(*row, strict=True) if row else ((), ())
            if not is_blank(values):
                cells = (*values, None)
                yield number, [cells[position] for position in positions(keys)]

    table = collect(records(), names, request)
    if not len(table.rows):
        raise unreadable("The table is empty.")
    columns = {name: cells for name, cells in table.columns.items() if name in found}
    return Table(columns, table.rows, absent_columns(found, sorted(headers), request))


def _rows(scanner: _Scanner) -> Iterator[tuple[int, object]]:
    if scanner.peek() == "[":
        yield from _array(scanner)
    elif _has_data_array(_Scanner(scanner.text, "invalid_data", "data")):
        for key in scanner.members():
            if key == "data":
                yield from _array(scanner)
            else:
                scanner.value()
    else:
        line, counted = 1, 0
        while scanner.peek():
            line += scanner.text.count("\n", counted, scanner.position)
            counted = scanner.position
            yield line, scanner.value()
    scanner.end()


def _array(scanner: _Scanner) -> Iterator[tuple[int, object]]:
    return ((number, scanner.value()) for number in scanner.items("[]"))


def _has_data_array(scanner: _Scanner) -> bool:
    nested = []
    for key in scanner.members():
        if key == "data" and scanner.peek() == "[":
            return True
        nested.append(isinstance(scanner.value(), list | tuple))
    if nested and all(nested):
        raise unreadable("The JSON must be an array of rows, each an object. In pandas, use orient='records'.")
    return False
