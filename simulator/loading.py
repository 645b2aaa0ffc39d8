"""Finds a scenario by name or path, and explains what is wrong with it."""

import tomllib
from pathlib import Path

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from plant_models import Model, ModelError, load_model
from plant_models.errors import suggest
from simulator.checks import check
from simulator.errors import ScenarioError
from simulator.scenario import Scenario
from simulator.schema import ScenarioFile

_BUILT_IN_FOLDER = Path(__file__).parent / "scenarios"


def list_scenarios() -> dict[str, str]:
    """The name and description of each built-in scenario."""
    return {name: _read(path).description for name, path in _built_in().items()}


def load_scenario(name_or_path: str) -> Scenario:
    """Load a built-in scenario such as "mma_cstr/demo", or a .toml file."""
    built_in = _built_in()
    if name_or_path not in built_in and not name_or_path.lower().endswith(".toml"):
        raise ScenarioError(
            f'there is no built-in scenario "{name_or_path}". {suggest(name_or_path, built_in)} '
            "For a scenario of your own, give the path of its .toml file."
        )
    path = built_in.get(name_or_path, Path(name_or_path))
    try:
        file, folder = _read(path), path.parent.resolve()
        model = sensor_model = _model("model", file.model, folder)
        if file.sensor.get("model", file.model) != file.model:
            sensor_model = _model("sensor.model", str(file.sensor["model"]), folder)
        scenario = Scenario(name_or_path, file, model, sensor_model, folder)
        check(scenario)
    except ScenarioError as error:
        raise ScenarioError(f"{name_or_path}: {error}") from error
    return scenario


def _built_in() -> dict[str, Path]:
    return {f"{path.parent.name}/{path.stem}": path for path in sorted(_BUILT_IN_FOLDER.glob("*/*.toml"))}


def _read(path: Path) -> ScenarioFile:
    try:
        return ScenarioFile.model_validate(tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except OSError as error:
        raise ScenarioError(f"the file cannot be read ({error.strerror}). Check the path.") from error
    except UnicodeDecodeError as error:
        raise ScenarioError("the file is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise ScenarioError(f"this is not valid TOML: {error}.") from error
    except ValidationError as error:
        raise ScenarioError("\n".join(map(_explain, error.errors()))) from error


def _explain(error: ErrorDetails) -> str:
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in error["loc"])[1:]
    if error["type"] == "missing":
        reason = "this key is required. Add it."
    elif error["type"] == "value_error":
        reason = str(error["ctx"]["error"])
    else:
        reason = f"found {error['input']!r}. {error['msg'].replace('Input should', 'It should')}."
    return f"{place}: {reason}" if place else reason


def _model(place: str, reference: str, folder: Path) -> Model:
    try:
        return load_model(reference, folder)
    except ModelError as error:
        raise ScenarioError(f"{place}: {error}") from error
