"""The words of a card."""

import html
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from qregime.ehr.binding import Binding
from qregime.ehr.chart import Chart, Evidence
from qregime.ehr.hooks import Card, CardSource
from qregime.ehr.observations import Finding
from qregime.ehr.orders import Course
from qregime.regime.labels import tidy
from qregime.regime.recommending.recommendation import Option, Recommendation, StageRecommendation
from qregime.regime.regime import Regime
from qregime.regime.summary import figure

_SURE = 0.8  # a lower probability of being best is a close call
_WORTH_REMEASURING = 0.05
_SUMMARY = 139
_LABEL = 32
_LISTED = 3


@dataclass(frozen=True)
class _Benefit:
    """The best treatment's outcome less another's."""

    against: str
    difference: float
    limits: list[float]

    @classmethod
    def of(cls, best: Option, rival: Option, reference: Option) -> "_Benefit":
        """Intervals are for blips, so one of the two must be the reference."""
        other, effect, side = (rival, rival, -1.0) if best is reference else (reference, best, 1.0)
        limits = sorted((side * effect.interval.lower, side * effect.interval.upper)) if effect.interval else []
        return cls(other.treatment, side * effect.blip, limits)

    @property
    def could_be_none(self) -> bool:
        return bool(self.limits) and self.limits[0] <= 0 <= self.limits[1]


@dataclass(frozen=True)
class CardWriter:
    binding: Binding
    regime: Regime
    model_title: str
    course: Course

    def recommendation(self, answer: Recommendation, chart: Chart) -> Card:
        stage, sign = answer.stages[len(self.course.decisions)], self.regime.spec.outcome.sign
        best, rival, *_ = sorted(stage.options, key=lambda option: -sign * option.blip)
        benefit = _Benefit.of(best, rival, stage.options[0])
        sure = f"{_percent(best.probability_best)} likely to be best"
        if close := best.probability_best < _SURE or benefit.could_be_none:
            pair = f"{_short(best.treatment)} or {_short(rival.treatment)}"
            summary = f"Close call at stage {stage.stage}: {pair} (the first is {sure})"
            opening = f"**Close call.** The model leans to {_plain(best.treatment)}, but is not sure of it."
        else:
            summary = f"Stage {stage.stage}: the model recommends {_short(best.treatment, 70)} ({sure})"
            opening = f"**Recommended: {_plain(best.treatment)}.**"
        counting = "reading error and the model's uncertainty" if benefit.limits else "reading error alone"
        paragraphs = [
            *(f"**Caution:** {_plain(notice.message)}" for notice in answer.warnings),
            f"{opening} It is {sure}" + ("." if self.regime.spec.naive else f", counting {counting}."),
            self._benefit(benefit),
            _options_table(stage.options),
            *_remeasuring(stage, close),
            *self._basis(chart, answer),
        ]
        numbers = {"model_id": answer.model_id} | {key: each for key, each in stage.model_dump().items() if each != {}}
        return self._card(summary, paragraphs, warning=bool(answer.warnings), extension={"qregime": numbers})

    def lacking(self, chart: Chart) -> Card:
        stage = len(self.course.decisions) + 1
        names = ", ".join(_short(each.name) for each in chart.lacking)
        if all(each.stage == stage for each in chart.lacking):
            summary = f"No recommendation for stage {stage} yet: measure or record {names}"
        else:
            summary = f"No recommendation for stage {stage}: the chart lacks {names}"
        needs = "\n".join(f"- {self._need(each)}" for each in chart.lacking)
        return self._card(summary, ["**The model needs:**", needs, *self._basis(chart, None)], warning=False)

    def refusal(self, cause: str) -> Card:
        paragraphs = [f"**No recommendation.** {_plain(cause)}", *self._basis(Chart(), None)]
        return self._card("No recommendation: this chart does not fit the regime", paragraphs, warning=True)

    def _benefit(self, benefit: _Benefit) -> str:
        spec = self.regime.spec
        interval = "no interval, since the model has no bootstrap"
        if benefit.limits:
            interval = f"{spec.bootstrap.confidence * 100:g}% interval {' to '.join(map(figure, benefit.limits))}"
        return (
            f"Expected benefit against {_plain(benefit.against)}: {figure(benefit.difference)} ({interval}) in "
            f"{_plain(spec.outcome.name)}, where {spec.outcome.direction} is better."
        )

    def _need(self, evidence: Evidence) -> str:
        name, source, decisions = _plain(evidence.name), evidence.source.observation, self.course.decisions
        if source is None:
            return f"{name}: the patient's {'date of birth' if evidence.source.patient == 'age' else 'gender'}"
        codes = " or ".join(_plain(code.rpartition("|")[2]) for code in source.codes[:_LISTED])
        unit = f", in {_plain(source.unit)}" if source.unit else ""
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
            f"- Stage {at}: {_plain(each.treatment)}, ordered {each.when}"
            for at, each in enumerate(self.course.decisions, 1)
        ]
        for evidence in chart.evidence:
            if evidence.used:
                line = f"- {_plain(evidence.name)}: {', '.join(_reading(each, evidence) for each in evidence.used)}"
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
            f"Model {_plain(self.model_title)}, fitted on {self.regime.patients:,} patients."
            + (f" Its report has warnings: {_plain(codes)}." if codes else "")
            + " This supports your decision and orders nothing. It is not a validated medical device."
        )

    def _card(
        self, summary: str, paragraphs: list[str], *, warning: bool, extension: dict[str, object] | None = None
    ) -> Card:
        return Card(
            summary=_short(summary, _SUMMARY),
            indicator="warning" if warning else "info",
            detail="\n\n".join(paragraphs),
            source=CardSource(label=self.binding.title),
            extension=extension,
        )


def _options_table(options: list[Option]) -> str:
    rows = [
        f"| Treatment | Expected outcome | Against {_plain(options[0].treatment)} | Chance it is best |",
        "|---|--:|--:|--:|",
    ]
    for option in options:
        interval = f" ({figure(option.interval.lower)} to {figure(option.interval.upper)})" if option.interval else ""
        blip = "reference" if option is options[0] else figure(option.blip) + interval
        rows.append(
            f"| {_plain(option.treatment)} | {figure(option.value)} | {blip} | {_percent(option.probability_best)} |"
        )
    return "\n".join(rows)


def _remeasuring(stage: StageRecommendation, close: bool) -> Iterator[str]:
    worth = {name: each for name, each in stage.remeasure.items() if each.probability_of_change >= _WORTH_REMEASURING}
    for name, each in worth.items():
        yield (
            f"**Another reading of {_plain(name)} is worth taking:** the chance that it changes the recommendation is "
            f"{_percent(each.probability_of_change)}, for an average gain of {figure(each.expected_gain)}."
        )
    if stage.remeasure and not worth:
        yield f"Another reading is unlikely to {'settle' if close else 'change'} this: under {_WORTH_REMEASURING:.0%}."


def _reading(finding: Finding, evidence: Evidence) -> str:
    source = evidence.source.observation
    value = _plain(finding.value) if isinstance(finding.value, str) else f"{finding.value:.10g}"
    unit = f" {_plain(source.unit)}" if source and source.unit and not source.unit.startswith("{") else ""
    return value + unit + (f" ({finding.when})" if finding.when else "")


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
        yield f"- {_plain(evidence.name)}, {count}{shown}: {_plain(reason)}"


def _percent(probability: float) -> str:
    """Never certain either way."""
    return "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{probability:.0%}"


def _short(text: str, most: int = _LABEL) -> str:
    text = tidy(text)
    return text if len(text) <= most else text[: most - 1] + "…"


def _plain(text: str) -> str:
    """As Markdown that shows just this text: no emphasis, link, image, table cell, heading or HTML."""
    return html.escape(
        re.sub(r"([\\`*_\[\]|~#@$]|:(?=\S)|(?<=www)\.|^[-+=]|(?<=\d)[.)](?= ))", r"\\\1", tidy(text)), quote=False
    )
