"""A card: the advice, or why there is none, and the basis for it in the chart."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from qregime.ehr.advice import Advice, OnlyOption
from qregime.ehr.binding import Binding
from qregime.ehr.chart import Chart, Evidence
from qregime.ehr.hooks import Card, CardSource
from qregime.ehr.observations import Finding
from qregime.ehr.orders import Course
from qregime.ehr.text import plain, shortened
from qregime.regime.model.stored import FittedRegime
from qregime.regime.model.wording import figure
from qregime.regime.recommending.recommendation import Recommendation

_SUMMARY = 139
_LISTED = 3


@dataclass(frozen=True)
class CardWriter:
    binding: Binding
    regime: FittedRegime
    model_title: str
    course: Course

    def recommendation(self, answer: Recommendation, chart: Chart) -> Card:
        stage = answer.stages[len(self.course.decisions)]
        cautions = [notice.message for notice in answer.warnings]
        advice = Advice(stage, self.regime.spec) if len(stage.options) > 1 else OnlyOption(stage, self.regime.spec)
        if isinstance(advice, Advice) and not advice.has_intervals:
            cautions.append("This model has no bootstrap, so there is no interval, and the chances below are too sure.")
        ruled_out = [f"- {plain(each.treatment)}: {plain(each.reason)}" for each in stage.excluded or ()]
        paragraphs = [
            *advice.paragraphs(),
            *["**Ruled out**", "\n".join(ruled_out)] * bool(ruled_out),
            *self._basis(chart, answer),
        ]
        fields = answer.model_dump(exclude_none=True)["stages"][stage.stage - 1]  # CDS Hooks forbids null and empty
        numbers = {"model_id": answer.model_id} | {key: each for key, each in fields.items() if each not in ({}, [])}
        return self._card(advice.summary(), cautions, paragraphs, {"qregime": numbers})

    def lacking(self, chart: Chart) -> Card:
        stage = len(self.course.decisions) + 1
        names = ", ".join(shortened(each.name) for each in chart.lacking)
        if all(each.stage == stage for each in chart.lacking):
            summary = f"No recommendation for stage {stage} yet: measure or record {names}"
        else:
            summary = f"No recommendation for stage {stage}: the chart lacks {names}"
        needs = "\n".join(f"- {self._need(each)}" for each in chart.lacking)
        return self._card(summary, [], ["**The model needs:**", needs, *self._basis(chart, None)])

    def refusal(self, cause: str) -> Card:
        return self._card("No recommendation: this chart does not fit the regime", [cause], self._basis(Chart(), None))

    def _need(self, evidence: Evidence) -> str:
        name, source, decisions = plain(evidence.name), evidence.source.observation, self.course.decisions
        if source is None:
            return f"{name}: the patient's {'date of birth' if evidence.source.patient == 'age' else 'gender'}"
        codes = " or ".join(plain(code.rpartition("|")[2]) for code in source.codes[:_LISTED])
        unit = f", in {plain(source.unit)}" if source.unit else ""
        end = (
            f"before the order of {decisions[evidence.stage - 1].when}"
            if evidence.stage <= len(decisions)
            else "before now"
        )
        start = f", and after the order of {decisions[evidence.stage - 2].when}" if evidence.stage > 1 else ""
        return f"{name} (code {codes}{unit}), taken within {source.within_days} days {end}{start}"

    def _basis(self, chart: Chart, answer: Recommendation | None) -> Iterator[str]:
        calibrated = {
            name: each for stage in (answer.stages if answer else ()) for name, each in stage.calibrated.items()
        }
        used = [
            f"- Stage {at}: {plain(each.treatment)}, ordered {each.when}"
            for at, each in enumerate(self.course.decisions, 1)
        ]
        for evidence in chart.evidence:
            if evidence.used:
                line = f"- {plain(evidence.name)}: {', '.join(self._reading(each, evidence) for each in evidence.used)}"
                if (estimate := calibrated.get(evidence.name)) and estimate.sd is not None:
                    line += f"; estimated true value {figure(estimate.estimate)} (SD {figure(estimate.sd)})"
                used.append(line)
        left_out = [line for evidence in chart.evidence for line in _left_out(evidence, chart)]
        left_out += [
            f"- {note}" + f" ({count} times)" * (count > 1) for note, count in Counter(self.course.notes).items()
        ]
        for heading, lines in (("Used", used), ("Left out", left_out)):
            if lines:
                yield f"**{heading}**\n\n" + "\n".join(lines)
        codes = ", ".join(dict.fromkeys(notice.code.replace("_", " ") for notice in self.regime.warnings))
        yield (
            f"Model {plain(self.model_title)}, fitted on {self.regime.patients:,} patients."
            + (f" Its report has warnings: {plain(codes)}." if codes else "")
            + " This supports your decision and orders nothing. It is not a validated medical device."
        )

    def _reading(self, finding: Finding, evidence: Evidence) -> str:
        source, measurement = evidence.source.observation, self.regime.spec.measurements.get(evidence.name)
        value = plain(finding.value) if isinstance(finding.value, str) else f"{finding.value:.10g}"
        unit = f" {plain(source.unit)}" if source and source.unit and not source.unit.startswith("{") else ""
        rater = f" by {plain(measurement.columns[finding.code])}" if measurement and measurement.raters else ""
        return value + unit + rater + (f" ({finding.when})" if finding.when else "")

    def _card(
        self, summary: str, cautions: list[str], paragraphs: Iterable[str], extension: dict[str, object] | None = None
    ) -> Card:
        cautions = [*cautions, *self.course.cautions]
        return Card(
            summary=shortened(summary, _SUMMARY),
            indicator="warning" if cautions else "info",
            detail="\n\n".join([*(f"**Caution:** {plain(each)}" for each in cautions), *paragraphs]),
            source=CardSource(label=self.binding.title),
            extension=extension,
        )


def _left_out(evidence: Evidence, chart: Chart) -> Iterator[str]:
    """By reason. Values that another stage has used are not left out."""
    others = (each for each in chart.evidence if each.source == evidence.source and each.stage != evidence.stage)
    elsewhere = {finding.when for each in others for finding in each.used}
    unused = [each for each in evidence.findings if each.when not in elsewhere]
    for reason in dict.fromkeys(each.reason for each in unused if each.reason):
        findings = [each for each in unused if each.reason == reason]
        dates = [str(each.when) for each in findings if each.when]
        shown = f" ({'…, ' * (len(dates) > _LISTED)}{', '.join(dates[-_LISTED:])})" if dates else ""
        count = f"{len(findings)} value{'s' * (len(findings) > 1)}"
        yield f"- {plain(evidence.name)}, {count}{shown}: {plain(reason)}"
