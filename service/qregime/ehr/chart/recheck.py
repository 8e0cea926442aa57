"""Whether what the chart says today would rule out a treatment that was open when its stage's inputs were taken."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

from qregime.ehr.binding.conditions import holds, parsed
from qregime.ehr.binding.fields import Binding, known_label
from qregime.ehr.chart.evidence import Chart
from qregime.ehr.chart.values import Value
from qregime.regime.base.errors import QregimeError
from qregime.regime.formulas.categories import Levels
from qregime.regime.model.stored import FittedRegime
from qregime.regime.spec.expansion import StageDesign


@dataclass(frozen=True)
class Recheck:
    chart: Chart
    binding: Binding
    regime: FittedRegime
    levels: Levels

    def cautions(self, advised: str) -> Iterator[str]:
        """The model's own conditions take an earlier stage's input as it was then, so the advice is checked too."""
        for design, given in zip(self.regime.designs, self.chart.course.decisions, strict=False):
            rules = (_model_rules(design), self.binding.allowed.get(design.treatment, {}))
            for text in (text for each in rules for text in _texts(each, given.treatment, design)):
                yield from self._check(f"An earlier treatment, {given.treatment},", text, partial(self._new, design))
        design = self.regime.designs[self.chart.stage]
        for text in _texts(_model_rules(design), advised, design) if design.index else ():
            yield from self._check(advised, text, partial(self.chart.value, now=True), whole=True)

    def _check(
        self, subject: str, text: str, value: Callable[[str], Value | None], *, whole: bool = False
    ) -> Iterator[str]:
        """Unless `value` has the `whole` chart, a condition that it leaves unknown is no cause for doubt."""
        read: list[str] = []

        def noted(name: str) -> Value | None:
            if (found := value(name)) is not None:
                read.append(name)
            return found

        try:
            truth = holds(parsed(text), self.levels, noted)
        except QregimeError:  # a search that was not answered; the advice itself did not need it
            truth, whole = None, True
        if truth is False:
            yield f"{subject} would now be ruled out: it is open only if {text}."
        elif truth is None and whole:
            yield f"{subject} is open only if {text}, which could not be checked again."
        yield from self.chart.cautions(read)

    def _new(self, design: StageDesign, name: str) -> Value | None:
        """A condition, an allergy or another drug. A reading that let a treatment begin, or a rule against starting
        the stage's own drugs twice, says nothing of going on with it."""
        if not (source := self.binding.inputs.get(name)) or not source.presence:
            return None
        own = self.binding.expand(
            [code for each in self.binding.treatments[design.treatment].values() for code in each]
        )
        if source.medication and own.keys() & self.binding.expand(source.presence.codes):
            return None
        return self.chart.value(name)


def _model_rules(design: StageDesign) -> Mapping[str, str]:
    return design.spec.stages[design.index].treatment.allowed


def _texts(rules: Mapping[str, str], treatment: str, design: StageDesign) -> list[str]:
    return [text for label, text in rules.items() if known_label(label, design.treatments) == treatment]
