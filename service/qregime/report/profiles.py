"""A stage's blips along one tailoring variable, with the others held at a typical patient's values."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qregime.regime.arrays import Floats, Values
from qregime.regime.design import StageDesign
from qregime.regime.estimation.inference import z_score
from qregime.regime.formulas.columns import variables_of
from qregime.regime.regime import Regime
from qregime.regime.results import VariableSummary

_BARE_LABEL = re.compile(r"-?[0-9.]+|yes|no|true|false", re.IGNORECASE)
_POINTS = 201
_BISECTIONS = 40


@dataclass(frozen=True)
class Category:
    name: str
    levels: tuple[str, ...]
    patients: tuple[int, ...]

    @property
    def commonest(self) -> int:
        return self.patients.index(max(self.patients))


@dataclass(frozen=True)
class Span:
    """A stretch of a variable's fitted range on which one treatment is best. An end of the range is None."""

    treatment: str
    above: float | None
    below: float | None


class Tailoring:
    def __init__(self, regime: Regime, design: StageDesign) -> None:
        self.design = design
        self.spec = regime.spec
        # "Give 1" or "give yes" says nothing without the column's name.
        self.treatments = [
            f"{design.treatment} = {each}" if _BARE_LABEL.fullmatch(each) else each for each in design.treatments
        ]
        stage = regime.stages[design.index]
        used = variables_of(design.blip)
        self.numbers = [each for name in used for each in stage.variables if each.name == name]
        categories = [Category(each.name, each.levels, each.patients) for at in regime.stages for each in at.factors]
        categories += [
            Category(declared.treatment.column, at.treatments, tuple(arm.continued for arm in at.arms))
            for declared, at in zip(self.spec.stages, regime.stages, strict=True)
        ]
        self.categories = [each for name in used for each in categories if each.name == name]
        self.typical: Values = {each.name: each.mean for each in self.numbers}
        self.typical |= {each.name: each.commonest for each in self.categories}
        self.psi = np.array([each.estimate for each in stage.blip]).reshape(-1, len(design.blip))
        self._covariance = stage.blip_covariance and np.reshape(
            stage.blip_covariance, (*self.psi.shape, *self.psi.shape)
        )

    def describe(self, name: str) -> str:
        """Under `expected` the coefficients are those of the true value; otherwise of the calibrated one."""
        if name not in self.spec.measurements:
            return name
        if self.spec.naive:
            return f"the {self.spec.calibration} reading of {name}"
        return f"{'true' if self.spec.nonlinear == 'expected' else 'calibrated'} {name}"

    def blips(self, changes: Values) -> tuple[Floats, Floats | None]:
        """(treatments, points) blips of the typical patient so changed, and their intervals' margins."""
        values = self.typical | changes
        with np.errstate(all="ignore"):
            terms = np.array(np.broadcast_arrays(np.zeros(1), *(column(values) for column in self.design.blip))[1:])
            terms = np.broadcast_to(terms, (len(terms), max(map(np.size, [0, *changes.values()]))))
            if not isinstance(self._covariance, np.ndarray):
                return self.psi @ terms, None
            variances = np.einsum("ip,aiaj,jp->ap", terms, self._covariance, terms)
            return self.psi @ terms, z_score(self.spec.bootstrap.confidence) * np.sqrt(np.maximum(variances, 0.0))

    def best(self, changes: Values) -> list[int]:
        merits = np.nan_to_num(self.spec.outcome.sign * self.blips(changes)[0], nan=-np.inf)
        codes: list[int] = np.vstack([np.zeros_like(merits[0]), merits]).argmax(axis=0).tolist()
        return codes

    def spans(self, variable: VariableSummary, changes: Values) -> list[Span]:
        points = grid(variable)
        best = self.best(changes | {variable.name: points})
        codes, thresholds = best[:1], []
        for (low, high), (left, right) in zip(pairwise(points.tolist()), pairwise(best), strict=True):
            if left != right:
                for _ in range(_BISECTIONS):
                    middle = (low + high) / 2
                    low, high = (
                        (middle, high) if self.best(changes | {variable.name: middle}) == [left] else (low, middle)
                    )
                codes.append(right)
                thresholds.append(low)
        ends = pairwise([None, *thresholds, None])
        return [Span(self.treatments[code], *pair) for code, pair in zip(codes, ends, strict=True)]


def grid(variable: VariableSummary) -> Floats:
    return np.linspace(variable.minimum, variable.maximum, _POINTS)
