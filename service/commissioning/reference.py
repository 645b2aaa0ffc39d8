"""docs/configuration.md, made from the settings' own classes.

python -m service.commissioning.reference docs/configuration.md
"""

import json
import sys
import types
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import TypeAdapter
from pydantic.fields import FieldInfo

from estimators import Spread
from estimators.methods import ESTIMATORS, Method
from plant_models.tables import Table
from service.commissioning.runs import RunSettings
from service.config.loading import Settings

_INTRODUCTION = """\
# Configuration reference

Generated from the schema by `python -m service.commissioning.reference docs/configuration.md`. To change
this page, change the docstrings of the settings.

A configuration is one TOML file. `polysense init MODEL` writes a starter; `polysense check` validates.

- Paths are relative to the file. Secrets come from the environment or from files of their own.
- An unknown key is an error.
- Numbers in an entry are in that entry's `unit`. Results are in the model's units.
- A *duration* is a number and a unit in quotes: `"30 s"`, `"12 h"`.
- A *spread* is a standard deviation: a number, or a share such as `"2 %"`."""

_WORDS = {bool: "true or false", int: "whole number", float: "number", str: "text", Spread: "spread"}
# Numbers that are written as text, with their unit.
_QUOTED = {"number": "duration", "whole number": "size"}
_LIMITS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}


def reference() -> str:
    lines = [_INTRODUCTION, *_sections(Settings, "", {})]
    lines += ["", "## Estimator options", "", 'Written as `estimator = { name = "ukf", alpha = 0.8 }`.']
    lines += _estimator_options()
    lines += ["", "## The file of runs", "", "For `tune --runs` and `compare --runs`: a table for each run."]
    return "\n".join([*lines, "", *_keys(dict(RunSettings.model_fields))]) + "\n"


def _estimator_options() -> Iterator[str]:
    """An option that several estimators share is explained under the first."""
    first: dict[str, str] = {}
    for name in ESTIMATORS:
        by_owner: dict[str, dict[str, FieldInfo]] = {}
        for key, field in Method.named(name).kind.Options.model_fields.items():
            by_owner.setdefault(first.setdefault(_keys({key: field})[-1], name), {})[key] = field
        yield from ("", f"### `{name}`")
        own = by_owner.pop(name, {})
        for owner, fields in by_owner.items():
            yield from ("", f"As for `{owner}`: {', '.join(f'`{key}`' for key in fields)}.")
        yield from ("", *_keys(own)) if own else ()


def _sections(table: type[Table], path: str, seen: dict[type[Table], str]) -> Iterator[str]:
    nested = {
        key: found for key, field in table.model_fields.items() if (found := _table_in(field.annotation))
    }
    if path:
        yield from ("", f"{'###' if path.count('.') > 1 else '##'} `[{path}]`", "", _one_line(table.__doc__))
        same = next(
            (at for other, at in seen.items() if issubclass(other, table) and path.startswith(at)), None
        )
        plain = {key: field for key, field in table.model_fields.items() if key not in nested}
        if same or plain:
            yield from ("", *([f"It takes the keys of `[{same}]`."] if same else _keys(plain)))
        seen[table] = path
    for key, (inner, named) in nested.items():
        lines = list(_sections(inner, f"{path}.{key}{'.NAME' * named}".lstrip("."), seen))
        lines[3] = _one_line(table.model_fields[key].description) or lines[3]
        yield from lines if lines[3] else [*lines[:2], *lines[4:]]


def _table_in(annotation: Any) -> tuple[type[Table], bool] | None:
    """The table that a field holds, and whether it holds several by name."""
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return annotation, False
    found = next(filter(None, map(_table_in, typing.get_args(annotation))), None)
    return found and (found[0], found[1] or typing.get_origin(annotation) is dict)


def _keys(fields: dict[str, FieldInfo]) -> list[str]:
    rows = []
    for key, field in fields.items():
        kind = _kind(field.rebuild_annotation())
        cells = f"`{key}`", kind, _default(field, kind), _one_line(field.description)
        rows.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    return ["| Key | Value | Default | Meaning |", "|---|---|---|---|", *rows] if rows else []


def _kind(annotation: Any) -> str:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        kind = _kind(arguments[0])
        if kind in _QUOTED and TypeAdapter(annotation).json_schema().get("type") == "string":
            return _QUOTED[kind]
        notes = [inner for note in arguments[1:] for inner in getattr(note, "metadata", [note])]
        limits = [
            f"{sign} {getattr(n, key):g}" for n in notes for key, sign in _LIMITS.items() if hasattr(n, key)
        ]
        return ", ".join([kind, *limits])
    if origin in (typing.Union, types.UnionType):
        return " or ".join(_kind(each) for each in arguments if each is not types.NoneType)
    if origin is Literal:
        return " or ".join(f"`{json.dumps(each)}`" for each in arguments)
    if origin is list:
        return f"list of {_kind(arguments[0])}"
    if origin is dict:
        return "text or table" if arguments[1] is Any else f"table of {_kind(arguments[1])} by name"
    if _table_in(annotation):
        return f"{{ {', '.join(f'`{key}`' for key in annotation.model_fields)} }}"
    return _WORDS.get(annotation, "table")


def _default(field: FieldInfo, kind: str) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value is None or value in ("", [], {}):
        return ""
    if kind == "duration":
        size, unit = next(
            (s, u) for s, u in ((86400, "d"), (3600, "h"), (60, "min"), (1, "s")) if value >= s or s == 1
        )
        value = f"{value / size:g} {unit}"
    elif isinstance(value, dict):
        value = value.get("name", value)
    return f"`{json.dumps(value.written() if isinstance(value, Spread) else value)}`"


def _one_line(text: str | None) -> str:
    return " ".join((text or "").split())


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(reference(), encoding="utf-8", newline="\n")
