"""Whether readings settle a two-valued variable, as they do a flag of response that was worked out from them."""

from collections.abc import Sequence

import numpy as np

from qregime.regime.base.arrays import Floats, Integers, Mask
from qregime.regime.base.linalg import correlation, unexplained
from qregime.regime.base.logit import Logit
from qregime.regime.calibration.readings import first_reading, mean_reading

_FEWEST = 10  # patients with each value, for their separation to mean anything
_MISREAD = 0.03  # of the rarer value's patients; rounding puts a few on the wrong side
_FAINTEST_LINK = 0.05  # a threshold on the readings leaves more of the flag's variance explained than this
_MOST_PATIENTS = 20_000


def is_flag(values: Floats) -> bool:
    known = values[~np.isnan(values)]
    return len(known) > 0 and bool(((known == known.min()) | (known == known.max())).all())


def follows_readings(values: Floats, readings: Sequence[Floats], treatments: Sequence[Integers] = ()) -> bool:
    """By a threshold, which may differ by the earlier `treatments`, on their means, firsts, lowest or highest.

    `readings` has each measurement's (patients, occasions).
    """
    if not is_flag(values):
        return False
    high, known = values == np.nanmax(values), ~np.isnan(values)
    # A measurement that only one kind of patient has cannot have told the kinds apart.
    read = [(each, ~np.isnan(each).all(axis=1)) for each in readings]
    read = [(each, has) for each, has in read if min((has & high).sum(), (has & known & ~high).sum()) >= _FEWEST]
    rows = np.flatnonzero(np.all([known, *(has for _, has in read)], axis=0))
    rows = rows[:: 1 + len(rows) // _MOST_PATIENTS]
    if not read or min(high[rows].sum(), (~high[rows]).sum()) < _FEWEST:
        return False
    own = [each[rows] for each, _ in read]
    means, high = [mean_reading(each) for each in own], high[rows]
    if 1 - unexplained(correlation(np.cov([high, *means])), 0, list(range(1, len(means) + 1)))[0] < _FAINTEST_LINK:
        return False
    arms = [(codes[rows] == code) * 1.0 for codes in treatments for code in np.unique(codes[rows])[1:]]
    others = [
        each for table in own for each in (first_reading(table), np.nanmin(table, axis=1), np.nanmax(table, axis=1))
    ]
    # Further columns could separate a few patients by chance.
    enough = min(high.sum(), (~high).sum()) >= _FEWEST * len(own) * 3
    return _separates([*arms, *means, *others * bool(enough)], high) and not _separates(arms, high)


def _separates(columns: Sequence[Floats], high: Mask) -> bool:
    logit = Logit(np.array([np.ones(len(high)), *columns]).T, np.array([~high, high]).T, None, [1])
    alpha = logit.fit(np.ones(len(high)), penalty=0.01)
    misread = len(high) if alpha is None else ((logit.chances(alpha)[:, 1] > 0.5) != high).sum()
    return bool(misread <= _MISREAD * min(high.sum(), (~high).sum()))
