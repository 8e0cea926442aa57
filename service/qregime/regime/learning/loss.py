"""Sequential regression: what would have followed for patients who were lost, predicted from those like them."""

import numpy as np

from qregime.regime.base.arrays import Floats, Mask, group
from qregime.regime.base.errors import QregimeError, in_rows
from qregime.regime.base.least_squares import least_squares
from qregime.regime.base.linalg import times
from qregime.regime.learning.history import History
from qregime.regime.learning.patients import ROW, eligibility_key

_PATIENTS_PER_TERM = 3


def predict_lost(history: History, responses: Floats, weights: Floats) -> Floats:
    """Fill the NaN rows of the (patients, regimes) `responses` with γ'·dropout(h), where γ is the others' regression.

    A lost patient is predicted from those with the same eligibility and open options, as far as these are known, by the
    terms that they have. Those of whom most is known go first, and then stand among the others.
    """
    lost = np.flatnonzero(np.isnan(responses[:, 0]))
    if not len(lost):
        return responses
    design, responses = history.design, responses.copy(order="F")
    terms = history.matrix(design.dropout)
    has = np.isfinite(terms)
    strata = np.array([history.values[key] for key in (eligibility_key(design), *design.open_keys)]).T
    # Options mean nothing for the ineligible, and no one goes on with none.
    facts = strata[lost]
    facts[(facts[:, 0] == 0) | (facts[:, 1:].sum(axis=1) == 0), 1:] = np.nan
    kinds, examples = group([*np.nan_to_num(facts + 1).T.astype(np.int64), *has[lost].T], len(lost))
    known = np.isfinite(facts[examples]).sum(axis=1), has[lost[examples]].sum(axis=1)
    for kind in np.lexsort(known[::-1])[::-1]:
        patients, stratum, usable = lost[kinds == kind], facts[examples[kind]], has[lost[examples[kind]]]
        alike: Mask = ((strata == stratum) | np.isnan(stratum)).all(axis=1) & ~np.isnan(responses[:, 0])
        donors = np.flatnonzero(alike & has[:, usable].all(axis=1))
        if not len(donors):
            message = (
                f"Patients were lost in {in_rows(map(int, history.values[ROW][patients]))}, and no one with their "
                "eligibility, open options and `dropout` terms was followed on. Nothing says how such patients fare, "
                "so `missing: drop` would not be right either. Find their outcomes, or exclude their kind at stage 1."
            )
            raise QregimeError.at("not_estimable", f"{design.location}.dropout", message)
        # A handful of patients cannot carry every term, so they carry the first ones.
        columns = terms[:, np.flatnonzero(usable)[: max(1, len(donors) // _PATIENTS_PER_TERM)]]
        gamma, _ = least_squares(columns[donors], responses[donors], weights[donors])
        responses[patients] = times(columns[patients], gamma)
    return responses
