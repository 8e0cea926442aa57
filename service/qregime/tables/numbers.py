"""Reading cells as numbers: missing-value codes, decimal marks and grouped thousands."""

import re
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qregime.regime.base.arrays import Floats, Mask
from qregime.regime.base.errors import fault, in_rows, refuse_any
from qregime.tables.options import ReadRequest
from qregime.tables.table import Table

MISSING = ("", ".", "na", "n/a", "nan", "null", "#n/a", "<na>")

_TRUTHS = ((["true"], "1"), (["false"], "0"))
_ANSWERS = ((["true", "yes"], "1"), (["false", "no"], "0"))
_OTHER = {".": ",", ",": "."}
_SPACERS = " '’\u00a0\u202f"


def read_numbers(table: Table, request: ReadRequest) -> dict[str, tuple[Floats, Mask]]:
    """For each of the spec's numeric columns: its values, NaN where missing, and which cells hold other text."""
    columns = {name: table.columns[name] for name in request.plan.number_columns if name in table.columns}
    codes = [*MISSING, *(code.lower() for code in request.spec.missing_values)]
    texts = {name: _written(cells.text, codes) for name, cells in columns.items() if cells.text is not None}
    readings = {column for each in request.spec.measurements.values() for column in each.columns}
    for name in texts.keys() - readings - {request.spec.weights}:
        for words, digit in _ANSWERS if name in request.spec.outcome.flags else _TRUTHS:
            texts[name] = pc.if_else(
                pc.is_in(pc.utf8_lower(texts[name]), pa.array(words)), pa.scalar(digit, pa.large_string()), texts[name]
            )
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
        if missing := request.spec.missing_numbers:
            values = np.where(np.isin(values, list(missing)), np.nan, values)
        results[name] = values, unreadable
    return results


def _written(text: pa.Array, missing: list[str]) -> pa.Array:
    """Trimmed, and null where it says that the value is missing."""
    text = pc.replace_substring(pc.utf8_trim(pc.utf8_trim_whitespace(text), "\ufeff\u200b"), "−", "-")
    return pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(missing, pa.large_string())), None, text)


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


def _decimal_mark(texts: Mapping[str, pa.Array], table: Table, request: ReadRequest) -> str:
    """The mark that the file's unambiguous numbers use. Refuses numbers that it leaves open."""
    if request.options.decimal:
        return "." if request.options.decimal == "point" else ","
    if not table.may_use_commas and not any(_matches(text, ".*[, ].*").any() for text in texts.values()):
        return "."
    votes, groups_shown = dict.fromkeys(_OTHER, 0), dict.fromkeys(_OTHER, False)
    for text in texts.values():
        readable = {mark: _matches(text, _number(mark)) for mark in _OTHER}
        for mark, other in _OTHER.items():
            sure = text.filter(readable[mark] & ~readable[other])
            votes[mark] += len(sure)
            groups_shown[mark] |= bool(_matches(sure, f".*[{other} ].*").any())
    mark = "," if votes[","] > votes["."] else "."
    doubtful = " " + (_OTHER[mark] if votes[mark] else ".," if table.may_use_commas else ",")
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
