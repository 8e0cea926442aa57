"""The analyst's commands. A model is an exported file, which needs no service, or else a name on the service."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qregime.cli import remote
from qregime.cli.display import note, show, show_json, show_recommendation
from qregime.files import read_json
from qregime.regime.base.errors import QregimeError, validate
from qregime.regime.model.evaluation import ExternalEvaluation
from qregime.regime.model.summary import summarise_external
from qregime.regime.recommending.recommendation import Recommendation

if TYPE_CHECKING:
    from qregime.library import Regime


def fit(data: Path, spec: Path, output: Path, name: str | None, options: Mapping[str, Any], as_json: bool) -> None:
    from qregime import library

    _check_output(output, data, spec)
    regime = library.fit(data, spec, progress=True, **options)
    regime = validate(library.Regime, regime.fields | {"name": name}, "invalid_request")
    _write(output, regime.to_json().encode())
    if str(output) != "-":
        show(regime.to_json() if as_json else regime.summary())


def predict(url: str, model: str, data: Path, output: Path, options: Mapping[str, Any]) -> None:
    from qregime.library import Regime

    _check_output(output, data, Path(model))
    if output.suffix.lower() not in ("", ".csv", ".txt", ".json", ".parquet"):
        raise QregimeError.at("invalid_request", "--output", "Must be a .csv, .json or .parquet file.")
    regime = _exported(model) or Regime.model_validate(remote.model_in_use(url, model), extra="ignore")
    advice = regime.predict(data, **options)
    formats = {
        ".parquet": lambda: advice.to_parquet(index=False),
        ".json": lambda: advice.to_json(orient="records", double_precision=15).encode(),
    }
    _write(output, formats.get(output.suffix.lower(), lambda: advice.to_csv(index=False).encode())())
    note(
        f"{len(advice):,} patients: {advice['error'].count():,} with an error, and {advice['warning'].count():,} with "
        "a warning."
    )


def evaluate(url: str, model: str, data: Path, options: Mapping[str, Any], as_json: bool) -> None:
    regime = _exported(model)
    result = (
        regime.evaluate(data, **options).model_dump(mode="json")
        if regime
        else remote.evaluate(url, model, data, options)
    )
    show_json(result) if as_json else show(
        summarise_external(ExternalEvaluation.model_validate(result, extra="ignore"))
    )


def recommend(url: str, model: str, patient: Path, as_json: bool) -> None:
    regime = _exported(model)
    answer = (
        regime.recommend(read_json(patient)).model_dump(mode="json")
        if regime
        else remote.recommend(url, model, patient)
    )
    show_json(answer) if as_json else show_recommendation(Recommendation.model_validate(answer, extra="ignore"))


def report(url: str, model: str, output: Path | None, as_json: bool) -> None:
    regime = _exported(model)
    output = output or Path(f"{Path(model).stem if regime else model}.html")
    _check_output(output, Path(model))
    _write(output, regime.report().encode() if regime else remote.report(url, model))
    if str(output) != "-":
        show(json.dumps({"path": str(output)}) if as_json else f"Saved {output}")


def _exported(model: str) -> "Regime | None":
    """A name on the service stays one, even beside some other file that is called so."""
    path = Path(model)
    if path.name == model and not (
        path.is_file() and (path.suffix == ".json" or b'"format"' in path.read_bytes()[:100])
    ):
        return None
    from qregime.library import Regime

    return Regime.from_json(path.read_bytes())


def _check_output(output: Path, *inputs: Path) -> None:
    """Before the work is done."""
    if output.is_dir() or not output.parent.is_dir():
        raise QregimeError.at("invalid_request", "--output", "Must be a file in a folder that exists.")
    if output.exists() and any(each.exists() and output.samefile(each) for each in inputs):
        raise QregimeError.at("invalid_request", "--output", "Is one of the inputs, which it would replace.")


def _write(output: Path, content: bytes) -> None:
    sys.stdout.buffer.write(content) if str(output) == "-" else output.write_bytes(content)
