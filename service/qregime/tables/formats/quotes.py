"""Quotes that are part of a note, in a file that does not escape them. Two such would swallow the rows between."""

import csv
import re
from collections.abc import Collection

_QUOTED = r' *+"(?:[^"]++|"")*+"'


class Quotes:
    def __init__(self, delimiter: str, width: int, used: Collection[int]) -> None:
        """A row has `width` cells, or one more. Those at the `used` positions are never mended."""
        mark = re.escape(delimiter)
        self._delimiter = delimiter
        self._width = width
        self._used = set(used)
        self._sound = re.compile(rf'(?:{_QUOTED}|(?! *")[^{mark}]*+)(?:{mark}(?:{_QUOTED}|(?! *")[^{mark}]*+))*+')
        self._cell = re.compile(rf"(?:({_QUOTED})|([^{mark}]*+)){mark}")

    def mend(self, line: str, following: str) -> str:
        """A row's first line, without the cells that have stray quotes. Raises `csv.Error` for one in a cell that is
        used."""
        if self._sound.fullmatch(text := line.rstrip("\r\n")):
            return line
        cells = self._cells(text)
        stray = [at for at, (_, bare) in enumerate(cells) if bare.lstrip(" ").startswith('"')]
        if len(cells) - self._width not in (0, 1):
            return line
        # A quote that stays open may begin a cell of several lines, unless the next line is a whole row too.
        closed = all(cells[at][1].count('"') % 2 == 0 for at in stray)
        last = not following and line != text
        if not (closed or last or len(self._cells(following.rstrip("\r\n"))) == len(cells)):
            return line
        if self._used.intersection(at - (len(cells) - self._width) * shift for at in stray for shift in (0, 1)):
            raise csv.Error
        return self._delimiter.join('"?"' if at in stray else "".join(cell) for at, cell in enumerate(cells)) + "\n"

    def _cells(self, text: str) -> list[tuple[str, str]]:
        """Each as (a well quoted cell, or else a bare one)."""
        return self._cell.findall(text + self._delimiter)
