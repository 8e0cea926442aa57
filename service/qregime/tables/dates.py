"""Dates that order a patient's occasions. Only spellings that cannot be misread are taken: 01/02/2024 is none."""

import numpy as np
import pandas as pd

from qregime.regime.base.arrays import Floats
from qregime.tables.table import Cells

_FORMATS = ("ISO8601", "%d%b%Y", "%d-%b-%Y", "%d%b%Y:%H:%M:%S")


def read_dates(cells: Cells) -> Floats:
    """Seconds since 1970, or NaN."""
    if cells.text is None:
        return np.full(len(cells.numbers), np.nan)
    encoded = cells.text.dictionary_encode()
    text, seconds = pd.Series(encoded.dictionary, dtype="str").str.strip(), np.full(len(encoded.dictionary) + 1, np.nan)
    for each in _FORMATS:
        unread = np.flatnonzero(np.isnan(seconds[:-1]))
        dates = pd.to_datetime(text.iloc[unread], format=each, errors="coerce", utc=True)
        seconds[unread] = (dates - pd.Timestamp(0, unit="s", tz="UTC")).dt.total_seconds()
    taken: Floats = seconds[encoded.indices.fill_null(-1).to_numpy()]
    return taken
