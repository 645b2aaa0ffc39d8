"""docs/configuration.md, made from the settings' own classes.

python -m service.commissioning.reference docs/configuration.md
"""

import json
import sys
import types
import typing
from collections.abc import Iterator, Mapping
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

Use this page to look up a key. It is generated from the docstrings in `service/config/` by
`python -m service.commissioning.reference docs/configuration.md`.

- A configuration is one TOML file, and paths are relative to it. An unknown key is an error.
- Numbers in an entry are in that entry's `unit`. Results are in the model's units.
- A *duration* is a number and a unit in quotes: `"30 s"`, `"12 h"`.
- A *spread* is a standard deviation: a number, or a percentage such as `"2 %"`."""

_WORDS = {bool: "boolean", int: "integer", float: "number", str: "text", Spread: "spread"}
# Numbers that are written as text, with their unit.
_QUOTED = {"number": "duration", "integer": "size"}
_LIMITS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}


# The section that first printed each row, and each whole table of rows.
_Printed = dict[str | tuple[str, ...], str]


def reference() -> str:
    printed: _Printed = {}
    lines = [_INTRODUCTION, *_subsections(Settings, "", printed)]
    lines += ["", "## Estimator options", "", 'Written as `estimator = { name = "ukf", alpha = 0.8 }`.']
    for name in ESTIMATORS:
        lines += ["", f"### `{name}`", *_keys(Method.named(name).kind.Options.model_fields, name, printed)]
    lines += ["", "## The file of runs", "", "For `tune --runs` and `compare --runs`: a table for each run."]
    return "\n".join([*lines, *_keys(RunSettings.model_fields, "runs", printed)]) + "\n"


def _subsections(table: type[Table], path: str, printed: _Printed) -> Iterator[str]:
    """A section for each table within `table`, at any depth."""
    for key, field in table.model_fields.items():
        if not (found := _table_in(field.annotation)):
            continue
        inner, named = found
        place = f"{path}.{key}{'.NAME' * named}".lstrip(".")
        yield from ("", f"{'###' if place.count('.') > 1 else '##'} `[{place}]`")
        yield from ("", _one_line(field.description or inner.__doc__))
        plain = {name: each for name, each in inner.model_fields.items() if not _table_in(each.annotation)}
        yield from _keys(plain, place.replace(".NAME", "").removeprefix("sensors."), printed)
        yield from _subsections(inner, place, printed)


def _table_in(annotation: Any) -> tuple[type[Table], bool] | None:
    """The table that a field holds, and whether it holds several by name."""
    if isinstance(annotation, type) and issubclass(annotation, Table):
        return annotation, False
    found = next(filter(None, map(_table_in, typing.get_args(annotation))), None)
    return found and (found[0], found[1] or typing.get_origin(annotation) is dict)


def _keys(fields: Mapping[str, FieldInfo], section: str, printed: _Printed) -> Iterator[str]:
    """The table of a section's keys. A key that an earlier section explains is only named."""
    rows = {key: _row(key, field) for key, field in fields.items()}
    if (same := printed.setdefault(tuple(rows.values()), section)) != section:
        yield from ("", f"It takes the keys of `{same}`.")
        return
    by_section: dict[str, list[str]] = {}
    for key, row in rows.items():
        by_section.setdefault(printed.setdefault(row, section), []).append(key)
    own = [rows[key] for key in by_section.pop(section, [])]
    for earlier, keys in by_section.items():
        yield from ("", f"As for `{earlier}`: {', '.join(f'`{key}`' for key in keys)}.")
    if own:
        yield from ("", "| Key | Value | Default | Meaning |", "|---|---|---|---|", *own)


def _row(key: str, field: FieldInfo) -> str:
    kind = _kind(field.rebuild_annotation())
    cells = f"`{key}`", kind, _default(field, kind), _one_line(field.description)
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _kind(annotation: Any) -> str:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        kind = _kind(arguments[0])
        if kind in _QUOTED and TypeAdapter(annotation).json_schema().get("type") == "string":
            return _QUOTED[kind]
        notes = [inner for note in arguments[1:] for inner in getattr(note, "metadata", [note])]
        limits = {sign: getattr(n, key) for n in notes for key, sign in _LIMITS.items() if hasattr(n, key)}
        if limits.keys() == {"≥", "≤"}:
            return f"{kind}, {limits['≥']:.10g} to {limits['≤']:.10g}"
        return ", ".join([kind, *(f"{sign} {limit:g}" for sign, limit in limits.items())])
    if origin in (typing.Union, types.UnionType):
        return " or ".join(_kind(each) for each in arguments if each is not types.NoneType)
    if origin is Literal:
        *others, last = (f"`{json.dumps(each)}`" for each in arguments)
        return f"{', '.join(others)} or {last}" if others else last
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
