"""How likely each patient was to get their treatment, and then to be followed on. Both rest on what was seen then."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qregime.regime.base.arrays import Floats, Mask, Rows
from qregime.regime.base.errors import QregimeError
from qregime.regime.base.logit import Logit
from qregime.regime.formulas.expectation import design_matrix
from qregime.regime.learning.censoring import Censoring
from qregime.regime.learning.history import History
from qregime.regime.learning.patients import OUTCOME, Patients, eligibility_key
from qregime.regime.learning.propensity import treatment_logit
from qregime.regime.spec.expansion import StageDesign

FLOOR = 0.01
"""No chance counts as less, so that no patient stands for more than a hundred at one step."""
_MOST_COEFFICIENTS = 1500
_RIDGE = 0.5  # too weak to matter, but for a level so rare that all its patients had one treatment


@dataclass(frozen=True)
class Chances:
    """Of one stage, for every patient."""

    propensities: Floats
    """(patients, treatments); 1 for a patient without a choice."""
    staying: Floats
    """(patients,): 1{followed to the next stage or the outcome} / its chance."""

    @classmethod
    def by_stage(cls, patients: Patients, designs: Sequence[StageDesign], censoring: Censoring) -> list["Chances"]:
        # 1 / G up to each decision that was made, and from there to the end.
        until = [
            np.where(patients.entered(each), censoring.arrived[each.index], censoring.complete) for each in designs
        ]
        until.append(censoring.complete)
        return [
            cls(
                propensities(patients, design),
                staying(patients, designs, at, censoring)
                * np.where(patients.entered(design), until[at + 1] / until[at], 1.0),
            )
            for at, design in enumerate(designs)
        ]

    def take(self, rows: Rows) -> "Chances":
        return Chances(self.propensities[rows], self.staying[rows])


def propensities(patients: Patients, design: StageDesign) -> Floats:
    """π among the open options, with each measurement at its mean reading, which is what the clinician saw."""
    rows, history = History.among(design, patients, {}, patients.chose(design))
    if len(design.assignment) * len(design.contrasts) > _MOST_COEFFICIENTS:
        message = "It would have too many coefficients. Write one with fewer terms, or `1` if the stage was randomised."
        raise QregimeError.at("not_estimable", f"{design.location}.propensity", message)
    columns = design_matrix(design.assignment, history.values, history.patients)
    logit = treatment_logit(history, columns)
    chances = np.ones((len(patients), len(design.treatments)))
    chances[rows] = _fitted(logit, patients.weights[rows], f"{design.location}.propensity")
    return chances


def staying(patients: Patients, designs: Sequence[StageDesign], index: int, censoring: Censoring) -> Floats:
    """By logits on the next stage's `dropout` terms, eligibility and options; after the last, on its own."""
    design, later = designs[index], designs[index + 1 : index + 2]
    stayed: Mask = ~np.isnan(patients.values[OUTCOME]) | np.any([patients.entered(each) for each in later], axis=0)
    arrived = censoring.arrived[index + len(later)] > 0  # the dead and the censored are never lost
    rows, history = History.among(design, patients, {}, patients.entered(design) & arrived)
    ratios = np.ones(len(patients))
    if stayed[rows].all():
        return ratios
    own = later[0].dropout if later else (*design.treatment_free, *design.blip)
    columns = [*design_matrix(own, history.values, history.patients).T, *history.received.T * 1.0]
    if not later:
        blip = design_matrix(design.blip[1:], history.values, history.patients).reshape(history.patients, -1)
        columns += [given * term for given in history.received.T[design.choices.contrasts] for term in blip.T]
    # What those without a choice lack, they never needed; and options mean nothing for the ineligible.
    chose = patients.chose(design)[rows]
    columns = [np.where(np.isfinite(each) | chose, each, 0.0) for each in columns]
    eligible = history.values[eligibility_key(later[0])] if later else np.ones(history.patients)
    columns += [
        eligible,
        *(np.where(eligible == 0, 0.0, history.values[key]) for key in [design, *later][-1].open_keys),
    ]
    chances = _chance_of_staying(np.array(columns).T, stayed[rows], patients.weights[rows], design)
    ratios[rows] = stayed[rows] / np.maximum(chances, FLOOR)
    return ratios


def _chance_of_staying(columns: Floats, stayed: Mask, weights: Floats, design: StageDesign) -> Floats:
    """A product over steps. Those lost before a column was recorded go first, by the columns that they have."""
    chances, left, lacks = np.ones(len(stayed)), np.arange(len(stayed)), ~np.isfinite(columns)
    while not stayed[left].all():
        unrecorded = lacks[left] & ~stayed[left, None]
        known, counts = ~unrecorded.any(axis=0), unrecorded.sum(axis=0)
        gone = ~stayed[left] if known.all() else unrecorded[:, np.where(known, np.inf, counts).argmin()]
        absent = lacks[left][:, known]
        terms: Floats = np.c_[np.where(absent, 0.0, columns[left][:, known]), absent.any(axis=1)]
        logit = Logit(terms, np.array([gone, ~gone]).T, None, [1])
        chances[left] *= _fitted(logit, weights[left], f"{design.location}.dropout")[:, 1]
        left = left[~gone]
    return chances


def _fitted(logit: Logit, weights: Floats, location: str) -> Floats:
    if not np.isfinite(logit.columns).all():
        raise QregimeError.at("not_estimable", location, "A term is undefined at some patient's mean reading.")
    if (alpha := logit.fit(weights, _RIDGE)) is None:
        raise QregimeError.at("not_estimable", location, "Its logistic regression does not converge. Use fewer terms.")
    return logit.chances(alpha)
