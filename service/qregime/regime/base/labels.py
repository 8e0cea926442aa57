"""When two spellings are the same treatment, level or header, and what counts as a number."""

import math
import re
import unicodedata
from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np

SHARED = 5
"""A message may quote a label that this many patients have. A rarer one could be anything."""
NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NUMBER = re.compile(NUMBER)
# Leading zeros and exponents stay as written: "01" and "1E5" are more likely codes than numbers.
_NUMERIC_LABEL = re.compile(r"([+-]?)(0|[1-9][0-9]*)(?:\.([0-9]*))?")
# 0,5 and 1,00, but not 1,000, which may be a thousand, or 1,20, which may be a list that differs from 1,2.
_DECIMAL_COMMA = re.compile(r"(?![+-]?[1-9][0-9]{0,2},[0-9]{3}$)[+-]?[0-9]+,(?:[0-9]*[1-9]|0+)")


def tidy(text: str) -> str:
    """Without padding, repeated spaces or invisible marks, and with accents composed."""
    text = text.encode(errors="replace").decode().replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFC", text).split())


def fold(text: str) -> str:
    """What two spellings have in common when they differ only in padding, case or the width of letters."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def label(value: object) -> str:
    """A treatment or level as text: `1`, `1.0` and `" 1"` are all `"1"`."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    text = tidy(str(value))
    numeric = text.replace("−", "-")
    if not (
        parts := _NUMERIC_LABEL.fullmatch(numeric.replace(",", ".") if _DECIMAL_COMMA.fullmatch(numeric) else numeric)
    ):
        return text
    digits = f"{parts[2]}.{parts[3] or ''}".rstrip("0").rstrip(".")
    return "-" + digits if parts[1] == "-" and digits != "0" else digits


def code_of(constant: object, labels: Sequence[str], *, exact: bool = False) -> int:
    """The position of a label, or -1. Unless `exact`, another spelling will do, if it is that of only one."""
    written = tidy(constant) if isinstance(constant, str) else label(constant)
    if written in labels:
        return labels.index(written)
    wanted = fold(label(constant))
    alike = [] if exact else [code for code, each in enumerate(labels) if fold(label(each)) == wanted]
    return alike[0] if len(alike) == 1 else -1


def label_order(text: str) -> tuple[float, str]:
    """Numbers by value, then words regardless of case."""
    return (float(text) if _NUMERIC_LABEL.fullmatch(text) else math.inf, fold(text))


def number(value: object) -> float:
    """A finite number, which may have been sent as text. Raises ValueError for anything else."""
    if type(value) is float:
        result = value
    elif isinstance(value, str) and _NUMBER.fullmatch(value.strip()):
        result = float(value)
    elif isinstance(value, Real) and not isinstance(value, bool):
        result = math.inf if isinstance(value, Integral) and int(value).bit_length() > 1023 else float(value)
    else:
        raise ValueError("Must be a number")
    if not math.isfinite(result):
        raise ValueError("Must be a finite number")
    return result
