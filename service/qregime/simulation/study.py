"""What a simulation study is made of."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from qregime.regime.model.stored import FittedRegime

Observation: TypeAlias = tuple[str, str, str, float]
"""One trial's number: its analysis, quantity, statistic and value. A study reports their means over trials."""

Trial: TypeAlias = Callable[[np.random.Generator, int], Iterator[Observation]]
"""Simulates and analyses one trial, given a generator and the number of resamples."""


@dataclass(frozen=True)
class Setting:
    label: str
    trial: Trial
    quick: bool = True
    """Whether it is run when not all settings are."""


@dataclass(frozen=True)
class Study:
    title: str
    settings: Sequence[Setting]


def blip_errors(regime: FittedRegime, analysis: str, truths: Sequence[Sequence[float] | None]) -> Iterator[Observation]:
    """Each blip coefficient's error, standard error and coverage, for the stages that have a truth; the last first."""
    for stage, truth in reversed(list(zip(regime.stages, truths, strict=True))):
        for position, (coefficient, true) in enumerate(zip(stage.blip, truth or (), strict=truth is not None)):
            quantity = f"psi{stage.stage}{position}"
            yield analysis, quantity, "bias", coefficient.estimate - true
            if coefficient.se is not None and coefficient.lower is not None and coefficient.upper is not None:
                yield analysis, quantity, "se", coefficient.se
                yield analysis, quantity, "coverage", 100.0 * (coefficient.lower <= true <= coefficient.upper)


def warned(regime: FittedRegime, analysis: str, code: str) -> Observation:
    return analysis, f"{code} %", "mean", 100.0 * any(notice.code == code for notice in regime.warnings)


def new_seed(generator: np.random.Generator) -> int:
    return int(generator.integers(2**32))
