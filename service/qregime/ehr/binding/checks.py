"""Whether a binding fits a model."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from qregime.ehr.binding.conditions import conditions_of, levels_in
from qregime.ehr.binding.fields import GENDERS, Binding, Input, known_label
from qregime.ehr.fhir import child, codes
from qregime.regime.base.document import Notice
from qregime.regime.base.errors import Fault, QregimeError, fault, listed, suggestion
from qregime.regime.base.labels import NUMBER, code_of, fold, label
from qregime.regime.formulas.categories import compared, used_as_numbers
from qregime.regime.model.consistency import levels_of
from qregime.regime.model.parts import FittedStage
from qregime.regime.model.stored import FittedRegime
from qregime.regime.spec.fields import Measurement


def binding_faults(binding: Binding, regime: FittedRegime) -> list[Fault]:
    try:
        named = {name for _, _, each in conditions_of(binding) for name in each.variables}
    except QregimeError as error:
        return list(error.errors)
    spec, levels = regime.spec, levels_of(regime.spec, regime.stages)
    names = [name for design in regime.designs for name in design.own_inputs]
    stages = {design.treatment: stage for design, stage in zip(regime.designs, regime.stages, strict=True)}
    faults = [
        fault(f"{part}.{name}", f"The model has nothing of this name.{suggestion(name, known)}")
        for part, known in (
            ("inputs", [*names, *named - stages.keys(), *_presences(binding)]),
            *((part, [*stages]) for part in ("treatments", "allowed", "orders", "min_days")),
        )
        for name in getattr(binding, part)
        if name not in known
    ]
    faults += [fault(f"inputs.{name}", "Is not bound.") for name in names if name not in binding.inputs]
    for name, source in binding.inputs.items():
        own = levels.get(name) if name in names else levels_in(binding, regime).get(name)
        faults += [
            fault(f"inputs.{name}", each) for each in _input_problems(binding, source, spec.measurements.get(name), own)
        ]
    for column, stage in stages.items():
        if column in binding.treatments or stage is not regime.stages[-1]:
            faults += [fault(f"treatments.{column}", each) for each in _treatment_problems(binding, column, stage)]
        if column in binding.min_days and stage.stage == 1:
            faults.append(fault(f"min_days.{column}", "No order comes before stage 1."))
        for part in ("allowed", "orders"):
            labels = dict.fromkeys(getattr(binding, part).get(column, ()), ())
            faults += [fault(f"{part}.{column}", each) for each in _mapping_problems(labels, stage.treatments)]
        for treatment, order in binding.orders.get(column, {}).items():
            faults += [
                fault(f"orders.{column}.{treatment}", each)
                for each in _order_problems(binding, column, treatment, order)
            ]
    return [*faults, *_value_set_faults(binding), *_condition_faults(binding, regime)]


def unused_inputs(binding: Binding, regime: FittedRegime) -> Iterator[Notice]:
    used = {name for _, _, each in conditions_of(binding) for name in each.variables}
    used |= {name for design in regime.designs for name in design.own_inputs}
    if unused := [name for name in _presences(binding) if name not in used]:
        yield Notice(
            code="unused_input",
            message=f"Nothing uses {listed(unused)}, so it rules nothing out. Name it in `eligible` or `allowed`.",
        )


def _presences(binding: Binding) -> list[str]:
    return [name for name, each in binding.inputs.items() if each.presence]


def _input_problems(
    binding: Binding, source: Input, measurement: Measurement | None, levels: Sequence[str] | None
) -> Iterator[str]:
    if measurement and not source.readings:
        yield "A measurement needs `observation` or `questionnaire`."
    elif measurement and measurement.raters and source.readings:
        positions = set(binding.expand(source.readings.codes).values())
        if not len(positions) == len(source.readings.codes) == len(measurement.columns):
            yield f"With `raters`, give a different code for each of {listed(measurement.columns)}, in that order."
    if levels is None and source.levels and not measurement:
        levels = [label(each) for each in source.levels if re.fullmatch(NUMBER, each)] or None
    if levels is None:
        if source.levels is not None or source.patient == "gender":
            yield "This input is a number. Only a covariate can take gender or codes, by `levels` that are numbers."
        return
    if source.patient == "age" or source.elapsed:
        yield "Age and time are numbers, so they have no levels."
    if source.levels is not None:
        yield from _mapping_problems({level: [*binding.expand(each)] for level, each in source.levels.items()}, levels)
    said = (
        {fold(each) for values in source.levels.values() for each in values}
        if source.levels
        else set(map(fold, levels))
    )
    if source.patient == "gender" and not (said and said <= set(GENDERS)):
        yield f"A chart's gender is one of {listed(GENDERS)}. Map them to {listed(levels)} with `levels`."
    if source.presence and said not in ({"0", "1"}, {"false", "true"}, {"no", "yes"}):
        yield f"This source gives 1 or 0. Map both to {listed(levels)} with `levels`."


def _treatment_problems(binding: Binding, column: str, stage: FittedStage) -> Iterator[str]:
    mapping = {treatment: [*binding.expand(each)] for treatment, each in binding.treatments.get(column, {}).items()}
    yield from _mapping_problems(mapping, stage.treatments)
    bound = {known_label(each, stage.treatments) for each in mapping}
    if unbound := [each for each in stage.treatments[1:] if each not in bound]:
        yield (
            f"Give the medication codes of {listed(unbound)}, or no order can show this stage to be behind. If one "
            "takes no new order, as carrying on does, fit the model with it as the `reference`."
        )


def _mapping_problems(mapping: Mapping[str, Sequence[str]], labels: Sequence[str]) -> Iterator[str]:
    if unknown := [each for each in mapping if known_label(each, labels) is None]:
        yield f"The model has no label {listed(unknown)}. It has {listed(labels)}."
    uses = Counter(value for values in mapping.values() for value in set(map(fold, values)))
    if shared := [value for value, count in uses.items() if count > 1]:
        yield f"{listed(shared)} would stand for more than one label."


def _order_problems(binding: Binding, column: str, treatment: str, order: dict[str, Any]) -> Iterator[str]:
    if order.get("resourceType", "MedicationRequest") != "MedicationRequest":
        yield "Must be a MedicationRequest."
    if len({"medicationCodeableConcept", "medicationReference"} & order.keys()) != 1:
        yield "Needs either `medicationCodeableConcept` or `medicationReference`."
    if not _filled(order):
        yield "FHIR and CDS Hooks allow no null or empty element."
    drug = codes(child(order, "medicationCodeableConcept"))
    for other, own in binding.treatments.get(column, {}).items():
        same, listed_there = code_of(treatment, [other]) == 0, bool(drug & binding.expand(own).keys())
        if listed_there and not same:
            yield f"Its code is one of {other!r} in `treatments`."
        elif drug and same and not listed_there:
            yield (
                "Its code is not among this treatment's in `treatments`, so the stage would stay open once it is "
                "ordered."
            )


def _filled(value: object) -> bool:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return value not in (None, "", [], {}) and all(map(_filled, inner))


def _value_set_faults(binding: Binding) -> Iterator[Fault]:
    urls = [each.url for each in binding.value_sets]
    if len(set(urls)) < len(urls):
        yield fault("value_sets", "Two have the same URL.")
    places = [(f"treatments.{column}", each) for column, own in binding.treatments.items() for each in own.values()]
    for name, each in binding.inputs.items():
        own = (
            (*each.observation.codes, *each.observation.panel_codes)
            if each.observation
            else each.presence.codes
            if each.presence
            else ()
        )
        places.append((f"inputs.{name}", own))
    for location, own in places:
        for code in own:
            if "|" not in code and code not in urls:
                yield fault(
                    location,
                    f"{code!r} is neither `system|code` nor the URL of one of `value_sets`.{suggestion(code, urls)}",
                )
            elif code.rpartition("|")[0] in urls:
                yield fault(location, f"Name the value set {code!r} by its URL alone, without a version.")


def _condition_faults(binding: Binding, regime: FittedRegime) -> Iterator[Fault]:
    spec, levels, columns = regime.spec, levels_in(binding, regime), [each.treatment for each in regime.designs]
    for column, treatment, condition in conditions_of(binding):
        location = f"allowed.{column}.{treatment}" if column else "eligible"
        index = columns.index(column) if column in columns else 0
        later = {name for design in regime.designs[index + 1 :] for name in design.own_inputs}
        known = {
            *columns[:index],
            *(name for name, each in binding.inputs.items() if name not in later or not each.readings),
        }
        known = known.difference(spec.measurements) | {mean for mean, name in spec.means.items() if name in known}
        for name in condition.variables:
            if name not in known:
                hint = f" Write mean({name})." if f"mean({name})" in known else suggestion(name, known)
                yield fault(location, f"{name!r} is no input that is known by stage {index + 1}.{hint}")
        for name in used_as_numbers(condition) & levels.keys():
            yield fault(location, f"{name!r} has labels, so compare it with one of {listed(levels[name])}.")
        for name, constant in compared(condition):
            if (
                name in known
                and (name in levels or isinstance(constant, str))
                and code_of(constant, levels.get(name, ())) < 0
            ):
                yield fault(
                    location,
                    f"{name!r} is never {constant!r}. "
                    + (f"It has {listed(levels[name])}." if name in levels else "It is a number."),
                )
