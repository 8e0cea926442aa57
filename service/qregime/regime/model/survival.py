"""What is stored of a survival outcome's follow-up."""

from pydantic import Field, NonNegativeInt, PositiveInt

from qregime.regime.base.document import Document
from qregime.regime.model.parts import Coefficient

CURVE_POINTS = 25


class SurvivalCurve(Document):
    """The patients of one first treatment, whatever they were given later. It is not adjusted for confounding."""

    treatment: str
    """Its label."""
    survival: tuple[float, ...] = Field(min_length=CURVE_POINTS, max_length=CURVE_POINTS)
    """The share without the event before each of 25 even times from 0 to the horizon, with the censoring weights."""
    followed: tuple[NonNegativeInt, ...] = Field(min_length=CURVE_POINTS, max_length=CURVE_POINTS)
    """How many were still followed then."""


class FollowUpSummary(Document):
    """How the fitted patients' follow-up ended, and the weights that allow for censoring."""

    events: NonNegativeInt
    """How many had the event before the horizon."""
    censored: NonNegativeInt
    """How many were censored before it."""
    reached_horizon: NonNegativeInt
    """How many were followed up to it."""
    effective_patients: PositiveInt
    """(Σ w)² / Σ w² of the censoring weights: how many unweighted patients they are worth."""
    censoring: tuple[Coefficient, ...]
    """The log hazard ratios of being censored."""
    curves: tuple[SurvivalCurve, ...]
    """By first treatment."""
