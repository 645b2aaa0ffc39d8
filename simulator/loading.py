"""Finds a scenario by name or path, and explains what is wrong with it."""

from pathlib import Path
from typing import Any

from plant_models import Model, ModelError, load_model
from plant_models.errors import suggest
from plant_models.tables import SettingsError, read_toml, validate
from simulator.checks import check
from simulator.errors import ScenarioError
from simulator.scenario import Scenario
from simulator.schema import ScenarioFile

_BUILT_IN_FOLDER = Path(__file__).parent / "scenarios"
# The keys of these tables depend on each other, so two of them cannot be mixed.
_REPLACED_WHOLE = ("estimator", "noise", "targets")


def list_scenarios() -> dict[str, str]:
    """The name and description of each built-in scenario."""
    return {name: read_toml(path)["description"] for name, path in _built_in().items()}


def load_scenario(name_or_path: str) -> Scenario:
    """Load a built-in scenario such as "mma_cstr/demo", or a .toml file."""
    path = _find(name_or_path, Path())
    try:
        file, folder = validate(ScenarioFile, _read(path, ())), path.parent.resolve()
        model = sensor_model = _model("model", file.model, folder)
        if file.sensor.get("model", file.model) != file.model:
            sensor_model = _model("sensor.model", str(file.sensor["model"]), folder)
        scenario = Scenario(name_or_path, file, model, sensor_model, folder)
        check(scenario)
    except SettingsError as error:
        raise ScenarioError(f"{name_or_path}: {error}") from error
    return scenario


def _built_in() -> dict[str, Path]:
    return {f"{path.parent.name}/{path.stem}": path for path in sorted(_BUILT_IN_FOLDER.glob("*/*.toml"))}


def _find(name_or_path: str, folder: Path) -> Path:
    if name_or_path.lower().endswith(".toml"):
        return folder / name_or_path
    built_in = _built_in()
    if name_or_path not in built_in:
        raise ScenarioError(
            f'there is no built-in scenario "{name_or_path}". {suggest(name_or_path, built_in)} '
            "For a scenario of your own, give the path of its .toml file."
        )
    return built_in[name_or_path]


def _read(path: Path, derived: tuple[Path, ...]) -> dict[str, Any]:
    """The file laid over those it is based on. `derived` are the files that led here."""
    given = read_toml(path)
    if derived:
        _anchor_models(given, path.parent.resolve())
    reference = given.get("based_on")
    if not isinstance(reference, str):
        return given
    try:
        base, derived = _find(reference, path.parent), (*derived, path.resolve())
        if base.resolve() in derived:
            raise ScenarioError("the scenario is based on itself. Remove one based_on.")
        return dict(_overlay(_read(base, derived), given))
    except SettingsError as error:
        raise ScenarioError(f'based_on "{reference}": {error}') from error


def _anchor_models(given: dict[str, Any], folder: Path) -> None:
    """A model's path stays relative to the file that names it."""
    for table in given, given.get("sensor"):
        if isinstance(table, dict) and ".py" in str(table.get("model")):
            table["model"] = (folder / str(table["model"])).as_posix()


def _overlay(base: Any, given: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(given, dict)):
        return given
    if "unit" in given and given["unit"] != base.get("unit"):
        # The base's numbers are in another unit.
        return {key: base[key] for key in base if key == "tag"} | given
    merged = dict(base)
    for key, value in given.items():
        if value == {} and key in base and key != "targets":
            del merged[key]
        else:
            merged[key] = value if key in _REPLACED_WHOLE else _overlay(base.get(key), value)
    return merged


def _model(place: str, reference: str, folder: Path) -> Model:
    try:
        return load_model(reference, folder)
    except ModelError as error:
        raise ScenarioError(f"{place}: {error}") from error
