"""Changes values in a configuration's text, and leaves its comments and layout as they were."""

import copy
import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable

from plant_models.tables import Table
from service.config.loading import Configuration

Key = tuple[str, ...]
Changes = Mapping[Key, float | str]

_PATH_KEYS = ("path", "trust", "certificate", "private_key")
# sensors.NAME.TABLE.VARIABLE is written on one line, as in every example.
_DEPTH_OF_ENTRIES = 4


def changed(document: Mapping[str, Any], changes: Changes) -> dict[str, Any]:
    """A copy of a parsed configuration, with these values."""
    result = copy.deepcopy(dict(document))
    for (*tables, key), value in changes.items():
        table = result
        for name in tables:
            table = table.setdefault(name, {})
        table[key] = value
    return result


def rewritten(text: str, changes: Changes) -> str:
    """The text with these values. If its layout cannot take them, a new one with the old comments on top."""
    wanted = changed(tomllib.loads(text), changes)
    try:
        result = text
        for key, value in changes.items():
            result = _with_value(result, key, value)
        if tomllib.loads(result) == wanted:
            return result
    except (TOMLKitError, ValueError):
        pass
    return "".join(f"# {line}\n" for line in text.splitlines() if "#" in line) + tomlkit.dumps(wanted)


def _with_value(text: str, key: Key, value: float | str) -> str:
    document = tomlkit.parse(text)
    table: Any = document
    inline = False
    for depth, name in enumerate(key[:-1], 1):
        if name not in table:
            table[name] = _nested(key[depth:], value, depth, inline)
            return tomlkit.dumps(document)
        table = table[name]
        inline |= isinstance(table, InlineTable)
    if isinstance(table, InlineTable) and key[-1] not in table and len(key) > _DEPTH_OF_ENTRIES:
        # Made again, because a key that is appended lands after the padding.
        entries: Any = document
        for name in key[:-2]:
            entries = entries[name]
        entries[key[-2]] = _inline({**table.unwrap(), key[-1]: value})
    else:
        table[key[-1]] = value
    return tomlkit.dumps(document)


def _nested(rest: Key, value: float | str, depth: int, inline: bool) -> Any:
    if not rest:
        return value
    content = {rest[0]: _nested(rest[1:], value, depth + 1, inline)}
    if inline or depth >= _DEPTH_OF_ENTRIES:
        return _inline(content)
    table = tomlkit.table()
    table.update(content)
    return table


def _inline(content: Mapping[str, Any]) -> Any:
    pairs = (f"{tomlkit.key(key).as_string()} = {tomlkit.item(x).as_string()}" for key, x in content.items())
    return tomlkit.value(f"{{ {', '.join(pairs)} }}")


def moved_paths(configuration: Configuration, folder: Path) -> dict[Key, float | str]:
    """The changes that keep every relative path pointing where it does, for a copy in `folder`."""
    if folder.resolve() == configuration.folder.resolve():
        return {}
    changes: dict[Key, float | str] = {}
    for key, written, given in _paths(configuration.settings, ()):
        file, mark, attribute = written.rpartition(".py:") if ".py:" in written else (written, "", "")
        target = configuration.folder / file
        if not Path(file).is_absolute() and (given or target.exists()):
            changes[key] = path_from(folder, target) + mark + attribute
    return changes


def path_from(folder: Path, target: Path) -> str:
    """How a configuration in `folder` names `target`: relatively, where that is possible."""
    target = target.parent.resolve() / target.name
    try:
        return Path(os.path.relpath(target, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return target.as_posix()


def _paths(value: object, key: Key) -> Iterator[tuple[Key, str, bool]]:
    """Each path in the settings, and whether it was written or is a default."""
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _paths(item, (*key, name))
    elif isinstance(value, Table):
        for name, item in value:
            if not isinstance(item, str):
                yield from _paths(item, (*key, name))
            elif name in _PATH_KEYS or name.endswith("_file") or (name == "model" and ".py" in item):
                yield (*key, name), item, name in value.model_fields_set
