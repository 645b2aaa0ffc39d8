"""Turns a notebook's objects into what the commands read, so that both take one path."""

import contextlib
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomlkit

from plant_models import Model, ModelError
from plant_models.tables import SettingsError
from service.config.loading import Configuration, configure, load_configuration
from service.config.places import placed
from service.errors import UserError
from service.progress import progress_bar

Config = str | os.PathLike[str] | Mapping[str, Any]
Table = pd.DataFrame | str | os.PathLike[str]
Tables = Table | Sequence[Table]

_OBJECT = "(a Model object)"
_NAME = "sensor"
_CLOCK_CHANGES = 2
_TIME_LIKE = re.compile(r"(?i)time|date|sampled")


def configuration_of(config: Config) -> Configuration:
    """A dict is a whole configuration, or the table of one sensor. Its `model` may be a Model."""
    if isinstance(config, str | os.PathLike):
        return load_configuration(Path(config))
    if not isinstance(config, Mapping):
        raise UserError(f"config is a {type(config).__name__}. Give the path of a TOML file, or a dict.")
    if "sensors" not in config:
        own = {key: value for key, value in config.items() if key != "files"}
        config = {"sensors": {_NAME: own}, **({"files": config["files"]} if "files" in config else {})}
    models: dict[str, Model] = {}
    document = _plain(config, "config", models)
    with placed("config"):
        return configure(document, Path("config.toml"), models, tomlkit.dumps(document))


def with_objects(document: Any, models: Mapping[str, Model]) -> Any:
    """A parsed configuration with each Model object back in place of the name that stood for it."""
    if isinstance(document, dict):
        return {key: with_objects(value, models) for key, value in document.items()}
    return models.get(document, document) if isinstance(document, str) else document


def _plain(value: Any, place: str, models: dict[str, Model]) -> Any:
    """The value as TOML can hold it. Each Model is added to `models`, under the name that replaces it."""
    if isinstance(value, Model):
        models[reference := f"{value.name} {len(models) + 1} {_OBJECT}"] = value
        return reference
    if isinstance(value, Mapping):
        return {str(key): _plain(x, f"{place}.{key}", models) for key, x in value.items() if x is not None}
    if isinstance(value, list | tuple):
        return [_plain(each, place, models) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(value, str | int | float):
        raise UserError(f'{place}: found a {type(value).__name__}. Write a number, or a text such as "30 s".')
    return value


class TableFiles:
    """Gives each DataFrame a file in `folder`. `zone` is that of the first dates that have one."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.zone: tzinfo | None = None

    def paths(self, tables: Tables | None, name: str, time: str = "time") -> list[Path]:
        """`name` is what messages call them, and `time` what an index with no name is called."""
        listed = [] if tables is None else tables if isinstance(tables, list | tuple) else [tables]
        names = [f"{name}[{i}]" for i in range(len(listed))] if listed is tables else [name] * len(listed)
        return [self._path(table, own, time) for table, own in zip(listed, names, strict=True)]

    def without_folder(self, text: str) -> str:
        """A message with the temporary folder left out of its paths."""
        return text.replace(f"{self.folder}{os.sep}", "")

    def _path(self, table: object, name: str, time: str) -> Path:
        if isinstance(table, str | os.PathLike):
            return Path(table)
        if not isinstance(table, pd.DataFrame):
            raise UserError(f"{name} is a {type(table).__name__}. Give a pandas DataFrame, or a file's path.")
        if table.empty or not table.columns.map(str).is_unique:
            fault = "has no rows or no columns" if table.empty else "has two columns with one name"
            raise UserError(f"{name} {fault}. Check how it was made.")
        frame = table.set_axis(table.columns.map(str), axis=1)
        if _index_is_time(frame):
            frame = frame.rename_axis(str(frame.index.name or time)).reset_index()
        dates = frame.select_dtypes("datetime").iloc[:, :1]
        # Going back once or twice may be a change to winter time, which the reader must see.
        if (
            len(dates.columns)
            and (dates.iloc[:, 0].diff() < pd.Timedelta(0)).sum() > _CLOCK_CHANGES + len(frame) // 10_000
        ):
            frame = frame.sort_values(dates.columns[0], kind="stable")
        for column, kind in frame.dtypes.items():
            if isinstance(kind, pd.DatetimeTZDtype):
                self.zone = self.zone or kind.tz
            elif kind == np.dtype(object):
                frame[column] = frame[column].astype("string")  # such as 2.4 beside "<0.1"
        frame.to_parquet(self.folder / name, index=False)
        return self.folder / name


def _index_is_time(frame: pd.DataFrame) -> bool:
    """Whether the index holds the time, and does not just number the rows, perhaps with some dropped."""
    index = frame.index
    if index.nlevels > 1:
        raise UserError("a DataFrame has an index of several levels. Use reset_index() first.")
    if index.name in frame.columns or (not index.name and {"time", "sampled_at"} & {*frame.columns}):
        return False
    if index.name or index.dtype.kind not in "iu":
        return True
    in_a_column = any(
        kind.kind in "mM" or _TIME_LIKE.search(str(name)) for name, kind in frame.dtypes.items()
    )
    if in_a_column or (len(index) > 1 and np.median(np.diff(np.sort(index))) <= 1):
        return False
    advice = 'If it is, name it: rename_axis("time"). If it numbers the rows, add the times.'
    warnings.warn(f"An index of whole numbers is taken as elapsed seconds. {advice}", stacklevel=6)
    return True


@contextlib.contextmanager
def user_errors(without_folder: Callable[[str], str] = str) -> Iterator[None]:
    """Every mistake comes out with the command's message, and without its inner traceback."""
    try:
        yield
    except (UserError, SettingsError, ModelError) as error:
        raise (ModelError if isinstance(error, ModelError) else UserError)(
            without_folder(str(error))
        ) from None


@contextlib.contextmanager
def workspace(label: str, progress: bool) -> Iterator[tuple[TableFiles, Callable[[float], None]]]:
    """Gives temporary files and a progress function, and raises mistakes as `user_errors` does."""
    with tempfile.TemporaryDirectory(prefix="polysense-") as folder:
        files = TableFiles(Path(folder))
        with (
            user_errors(files.without_folder),
            progress_bar(label, shown=progress, lasting=False) as on_progress,
        ):
            yield files, on_progress
