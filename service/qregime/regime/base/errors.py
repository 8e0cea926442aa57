"""The one error type. Its messages name places and causes, and never hold a patient's values."""

import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, Literal, TypeAlias, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import SchemaValidator

from qregime.regime.base.document import Document

Code: TypeAlias = Literal[
    "invalid_request",
    "invalid_spec",
    "invalid_data",
    "ambiguous_data",
    "not_estimable",
    "invalid_patient",
    "invalid_model",
    "invalid_binding",
    "invalid_chart",
    "invalid_setting",
    "limit_exceeded",
    "too_large",
    "upload_stalled",
    "queue_full",
    "idempotency_key_reused",
    "unauthorized",
    "forbidden",
    "not_found",
    "method_not_allowed",
    "model_retired",
    "model_not_retired",
    "job_ended",
    "binding_conflict",
    "prefetch_incomplete",
    "process_died",
    "timed_out",
    "database_unavailable",
    "database_version",
    "unavailable",
    "internal_error",
]
_M = TypeVar("_M", bound=BaseModel)
_MAX_FAULTS = 50
_ROWS_SHOWN = 5


class Fault(Document):
    """One thing that is wrong, and where."""

    location: str
    """A path such as `spec.stages[0].blip`, `data.age` (a column) or `patient.measurements.severity[1]`."""
    message: str
    """The cause, and what to do about it."""


class QregimeError(ValueError):
    """Something qregime refuses or cannot do. `code` is stable; `errors` lists the faults."""

    def __init__(self, code: Code, errors: Iterable[Fault]) -> None:
        self.code = code
        self.errors = tuple(errors)[:_MAX_FAULTS]
        super().__init__(code, self.errors)

    @classmethod
    def at(cls, code: Code, location: str, message: str) -> "QregimeError":
        """An error with a single fault."""
        return cls(code, [fault(location, message)])

    def __str__(self) -> str:
        return "\n".join(f"{each.location}: {each.message}" for each in self.errors)


def fault(location: str, message: str) -> Fault:
    # Names come from users, and JSON can spell half a surrogate pair, which no response can carry.
    location, message = (text.encode(errors="replace").decode() for text in (location, message))
    return Fault(location=location[:300], message=message[:2000] + ("" if message.endswith((".", "?")) else "."))


def refuse_any(code: Code, faults: Sequence[Fault]) -> None:
    if faults:
        raise QregimeError(code, faults)


def unexpected() -> QregimeError:
    return QregimeError.at("internal_error", "service", "An unexpected error. The log has its traceback.")


def parse(model: type[_M], text: str | bytes, code: Code, root: str = "") -> _M:
    """Validate JSON as `model`; `root` is where it stands in the request."""
    return _refusing(model.model_validate_json, text, code, root)


def validate(model: type[_M], value: object, code: Code, root: str = "", *, brief: bool = False) -> _M:
    """The same for Python objects. A large value must be validated `brief`ly: a million faults take gigabytes."""
    return _refusing(_failing_fast(model).validate_python if brief else model.model_validate, value, code, root)


@cache
def _failing_fast(model: type[BaseModel]) -> SchemaValidator:
    """Its validator, but each collection stops at its first fault."""

    def marked(node: Any) -> Any:
        if isinstance(node, list):
            return list(map(marked, node))
        if not isinstance(node, dict):
            return node
        inner = {
            key: each if key in ("default", "metadata") and "type" in node else marked(each)
            for key, each in node.items()
        }
        return inner | {"fail_fast": True} if node.get("type") in ("list", "tuple", "dict") else inner

    return SchemaValidator(marked(model.__pydantic_core_schema__), _use_prebuilt=False)


def _refusing(validator: Callable[[Any], _M], source: object, code: Code, root: str) -> _M:
    try:
        return validator(source)
    except ValidationError as error:
        raise QregimeError(code, validation_faults(error.errors(include_input=False), root)) from None


def validation_faults(details: Sequence[Mapping[str, Any]], root: str = "") -> list[Fault]:
    """Pydantic's findings, without the input that they would echo."""
    faults = []
    for detail in (details := details[:_MAX_FAULTS]):
        inside = (other for other in details if other["loc"][:-1][: len(detail["loc"])] == detail["loc"])
        if detail["type"] == "too_short" and any(inside):
            continue  # short only because its items were refused
        path = root + "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in detail["loc"])
        message = "Unknown field." if detail["type"] == "extra_forbidden" else detail["msg"]
        faults.append(fault(path.lstrip(".") or "body", message.removeprefix("Value error, ")))
    return faults


def suggestion(name: str, known: Iterable[str]) -> str:
    """' Did you mean …?', or nothing if no known name is close."""
    folded = {each.strip().casefold(): each for each in known}
    nearest = difflib.get_close_matches(name[:200].casefold(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))


def in_rows(numbers: Iterable[int]) -> str:
    """'row 3', or 'rows 3, 4, 8, 9, 12 and 40 more'."""
    ordered = sorted(numbers)
    shown = ", ".join(map(str, ordered[:_ROWS_SHOWN]))
    more = f" and {len(ordered) - _ROWS_SHOWN:,} more" if len(ordered) > _ROWS_SHOWN else ""
    return f"row{'s' if len(ordered) > 1 else ''} {shown}{more}"
