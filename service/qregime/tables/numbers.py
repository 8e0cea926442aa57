"""Reading cells as numbers: missing-value codes, decimal marks and grouped thousands."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qregime.regime.base.arrays import Floats, Mask
from qregime.regime.base.errors import fault, in_rows, refuse_any
from qregime.tables.options import ReadRequest
from qregime.tables.table import Table

MISSING = (
    *(
        "",
        ".",
        "na",
        "n/a",
        "nan",
        "null",
        "#n/a",
        "<na>",
        "n.a.",
        "-nan",
        "nat",
        "#na",
        "#n/a n/a",
        "#null!",
        "(null)",
    ),
    *("\\n", "<null>", "[null]", "<missing>", "<undefined>", "na_real_", "na_integer_", "na_character_", "$sysmis"),
    *("1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind", *(f".{letter}" for letter in "_abcdefghijklmnopqrstuvwxyz")),
)
"""What programs write for a missing value, in lower case. SAS and Stata have .a to .z."""

_TRUTHS = ((["true"], "1"), (["false"], "0"))
_ANSWERS = ((["true", "yes"], "1"), (["false", "no"], "0"))
_OTHER = {".": ",", ",": "."}
_SPACERS = " '’\u00a0\u202f"
_SAMPLE = 1000


class Numbers(NamedTuple):
    values: Floats
    """NaN where they are missing."""
    unreadable: Mask
    """Which cells hold other text."""
    blanked: int
    """How many held one of the spec's own `missing_values`."""


def read_numbers(table: Table, request: ReadRequest) -> dict[str, Numbers]:
    """For each of the numeric columns."""
    spec = request.spec
    columns = {name: cells for name, cells in table.columns.items() if name in request.number_columns}
    texts = {name: _written(cells.text) for name, cells in columns.items() if cells.text is not None}
    readings = request.feeding(
        [*(each for own in spec.measurements.values() for each in own.columns), spec.weights or ""]
    )
    blanked = dict.fromkeys(columns, 0)
    for name, text in texts.items():
        for words, digit in (
            () if name in readings else _ANSWERS if name in request.feeding(spec.outcome.flags) else _TRUTHS
        ):
            text = _replaced(text, words, digit)
        texts[name] = _replaced(text, [code.lower() for code in request.missing_codes(name)], None)
        blanked[name] = texts[name].null_count - text.null_count
    mark = _decimal_mark(texts, table, request)
    results = {}
    for name, cells in columns.items():
        values, unreadable = cells.numbers, np.zeros(len(table.rows), dtype=bool)
        if name in texts:
            text = texts.pop(name)
            readable = _matches(text, _number(mark))
            unreadable = text.is_valid().to_numpy(zero_copy_only=False) & ~readable
            values = values.copy()
            values[readable] = _parse(text.filter(readable), mark)
        if request.missing_codes(name):
            coded = np.isin(values, list(spec.missing_numbers(name)))
            values, blanked[name] = np.where(coded, np.nan, values), blanked[name] + int(coded.sum())
        results[name] = Numbers(values, unreadable, blanked[name])
    return results


def _replaced(text: pa.Array, words: Sequence[str], new: str | None) -> pa.Array:
    """The cells that are one of the `words`, in any case."""
    if words and (found := pc.is_in(pc.utf8_lower(text), pa.array(words, pa.large_string()))).true_count:
        return pc.if_else(found, pa.scalar(new, pa.large_string()), text)
    return text


def _written(text: pa.Array) -> pa.Array:
    """Trimmed, and null where it says that the value is missing."""
    text = pc.replace_substring(pc.utf8_trim(pc.utf8_trim_whitespace(text), "\ufeff\u200b"), "−", "-")
    return _replaced(text, MISSING, None)


def _grouped(mark: str) -> str:
    return rf"[+-]?[1-9][0-9]{{0,2}}(?:[{_OTHER[mark]}{_SPACERS}][0-9]{{3}})+(?:[{mark}][0-9]*)?"


def _number(mark: str) -> str:
    return rf"[+-]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?|{_grouped(mark)}"


def _either_way(separator: str) -> str:
    """Such as 1,234, a decimal or a thousand; or 120 130, which may be two readings."""
    return rf"[+-]?[1-9][0-9]{{0,2}}[{separator}][0-9]{{3}}"


def _matches(text: pa.Array, pattern: str) -> Mask:
    mask: Mask = pc.match_substring_regex(text, f"^(?:{pattern})$").fill_null(False).to_numpy(zero_copy_only=False)
    return mask


def _parse(text: pa.Array, mark: str) -> Floats:
    text = pc.replace_substring_regex(text, rf"[{re.escape(_OTHER[mark])}{_SPACERS}]", "")
    values: Floats = pc.replace_substring(text, mark, ".").cast(pa.float64()).to_numpy()
    return values


def _mixes_thousands(text: pa.Array) -> bool:
    """As in 960, 1.240: a program that writes a decimal's last 0 would write 960.000 too, and sizes seldom leap so."""
    dotted, whole = (text.filter(_matches(text, pattern)) for pattern in (_either_way("."), "[1-9][0-9]{0,2}"))
    if not len(dotted) or not len(whole):
        return False
    return bool(
        _matches(dotted, ".*0").any() or np.median(_parse(whole, ".")) > 20 * np.median(np.abs(_parse(dotted, ".")))
    )


def _decimal_mark(texts: Mapping[str, pa.Array], table: Table, request: ReadRequest) -> str:
    """The mark that the file's unambiguous numbers use. Refuses numbers that it leaves open."""
    if request.options.decimal:
        return "." if request.options.decimal == "point" else ","
    shows_point = any(
        _matches(text[:_SAMPLE], r"[+-]?(0?|[0-9]{4,})[.][0-9]+|.*[.][0-9]{1,2}|.*[.][0-9]{4,}").any()
        for text in texts.values()
    )
    points_group = table.may_use_commas or (not shows_point and any(map(_mixes_thousands, texts.values())))
    if not points_group and not any(_matches(text, ".*[, ].*").any() for text in texts.values()):
        return "."
    votes, groups_shown = dict.fromkeys(_OTHER, 0), dict.fromkeys(_OTHER, False)
    for text in texts.values():
        readable = {mark: _matches(text, _number(mark)) for mark in _OTHER}
        for mark, other in _OTHER.items():
            sure = text.filter(readable[mark] & ~readable[other])
            votes[mark] += len(sure)
            groups_shown[mark] |= bool(_matches(sure, f".*[{other} ].*").any())
    mark = "," if votes[","] > votes["."] else "."
    doubtful = " " + (_OTHER[mark] if votes[mark] else ".," if points_group else ",")
    if groups_shown[mark]:
        return mark
    message = (
        "A number written like 1,234, 1.234 or 1 234, in {}, may or may not be in thousands. Set `decimal` to "
        "`point` or `comma`; the other mark, or a space, then groups thousands."
    )
    rows = {name: table.rows[_matches(text, _either_way(doubtful))] for name, text in texts.items()}
    refuse_any(
        "ambiguous_data", [fault(f"data.{name}", message.format(in_rows(at))) for name, at in rows.items() if len(at)]
    )
    return mark
