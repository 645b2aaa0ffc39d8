"""What was found in the data, as a model file and a configuration that an engineer can read and edit."""

import json
import keyword
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import tomlkit

from estimators.identification import Identified, Term
from plant_models.declaration import RESERVED_NAMES
from service.commissioning.from_data.history import Assay, History, Tag
from service.sources.files.units import split_suffix
from service.times import written_span

# In spreads. Steps are expected to be a tenth of a variable's typical size.
_TYPICAL_LEVEL = 4.0

_MODEL = '''"""Found in plant data by `polysense init`. It is an ordinary model, and can be edited.

Each tag acts through a dead time, which is in config.toml, then a lag, and a gain. What the tags miss is
an upset, which fades, and a bias, which stays. The lab goes on correcting these two and the gains.
"""

from plant_models import {imports}


def moves(v):
    """What each lagged state follows: its tag's distance from the usual value."""
    return {moves}


def rates(v):
    return {rates}

{formulas}

model = Model(
    name="from_data",
    time_unit="h",
    states={states},
    inputs={inputs},
    parameters={parameters},
    outputs={outputs},
    rates=rates,
    start=moves,
)
'''

_CONFIG = """\
# Tuned by `polysense init`. To see how it would have done:
#
#   polysense replay config.toml DATA --lab FILE --out results
#
# To run it live, give each input  tag = "ns=2;s=..."  (`polysense browse URL` lists them), and add:
#
# [plants.dcs]
# url = "opc.tcp://127.0.0.1:4840"
{files}
[sensors.{sensor}]
model = "model.py:model"
interval = "{interval}"
max_lab_delay = "{lab_delay}"
{running}
# A value beyond low or high is not believed. The gains hold the meters' calibration errors already.
[sensors.{sensor}.inputs]
{inputs}

[sensors.{sensor}.lab]
{lab}

[sensors.{sensor}.parameters]
{parameters}
"""


class SensorFiles(NamedTuple):
    """The texts of model.py and config.toml. `assays` has the model's name for each assay's column."""

    model: str
    config: str
    assays: dict[str, str]


def sensor_files(history: History, found: Sequence[Identified], files: Mapping[str, Any]) -> SensorFiles:
    """`found` follows the history's assays, and `files` is the [files] table to carry over."""
    draft = _Draft(history)
    names = {assay.column: draft.name(assay.column) for assay in history.assays}
    for assay, identified in zip(history.assays, found, strict=True):
        draft.add(assay, names[assay.column], identified)
    functions = ["exp"] * any(each.logarithm for each in found)
    functions += ["log", "maximum"] * any(term.response.logarithm for each in found for term in each.terms)
    model = _MODEL.format(
        imports=", ".join(["Model", "Output", "Variable", *functions]),
        formulas="\n".join(draft.formulas),
        **{key: _dictionary(entries) for key, entries in draft.model.items()},
    )
    delay = max(row.reported_at - row.sampled_at for row in history.lab.rows)
    interval, switch = history.grid.interval, history.running
    hours = min(max(12, math.ceil(1.5 * delay / 3600)), 1e6 * interval // 3600)
    running = switch and f"running = {_inline(column=switch.column, above=switch.low)}\n"
    config = _CONFIG.format(
        files="\n" + tomlkit.dumps({"files": files}) if files else "",
        sensor=next(iter(names.values())).encode("ascii", "ignore").decode().strip("_")[:64] or "sensor",
        interval=written_span(interval),
        lab_delay=f"{hours:g} h",
        running=running or "",
        **{key: "\n".join(lines) for key, lines in draft.config.items()},
    )
    return SensorFiles(model, config, names)


class _Draft:
    """Collects the text for each gap in _MODEL and _CONFIG, one assay after another."""

    def __init__(self, history: History) -> None:
        groups = "moves", "rates", "states", "inputs", "parameters", "outputs"
        self.model: dict[str, dict[str, str]] = {group: {} for group in groups}
        self.config: dict[str, list[str]] = {"inputs": [], "lab": [], "parameters": []}
        self.formulas: list[str] = []
        self._history, self._taken = history, set(RESERVED_NAMES)
        self._inputs: dict[tuple[Tag, float], str] = {}

    def name(self, text: str) -> str:
        """An identifier like it that is not yet taken. Nothing else of a header goes into code."""
        text = unicodedata.normalize("NFKC", split_suffix(text)[0] or text)
        words = "".join(letter if f"a{letter}".isidentifier() else " " for letter in text[:40]).split()
        base = re.sub(r"^_+|_+$", "", "_".join(words))
        base = base if base.isidentifier() else f"x{base}"
        name, count = base, 1
        while name in self._taken or keyword.iskeyword(name) or name.endswith("_std"):
            count += 1
            name = f"{base}_{count}"
        self._taken.add(name)
        return name

    def add(self, assay: Assay, name: str, found: Identified) -> None:
        bias, upset, memory = (self.name(f"{name}_{part}") for part in ("bias", "upset", "memory"))
        hours, size = found.memory / 3600, {"typical": _TYPICAL_LEVEL * found.spread}
        level = _number(found.level, 3 + max(0, round(math.log10(abs(found.level) / found.spread + 1))))
        self.model["parameters"][bias] = _variable(level, "", f"{name}, level at the usual tags", **size)
        self.model["parameters"][memory] = _time(hours, f"{name}, time over which an upset fades")
        drift = found.upset * math.sqrt(2 / hours)
        self.model["states"][upset] = _variable(
            "0.0", "", f"{name}, passing upset", std=found.upset, drift=drift, typical=found.spread
        )
        self.model["rates"][upset] = f"-v.{upset} / v.{memory}"
        tuning = {"std": found.level_std, "drift": found.level_drift, "smallest_change": found.spread}
        self._entry("parameters", bias, **{key: _rounded(x) for key, x in tuning.items()})
        parts = [f"v.{bias}", f"v.{upset}", *(self._term(name, term, found) for term in found.terms)]
        total = "\n        + ".join(parts)
        function = self.name(f"estimate_{name}")
        self.formulas.append(
            f"\ndef {function}(v):\n    return {'exp' * found.logarithm}(\n        {total}\n    )\n"
        )
        bounds = ', (0, float("inf"))' * bool(found.logarithm or assay.values.min() > 0)
        self.model["outputs"][name] = (
            f"Output({function}, {_text(assay.unit)}, {_text(assay.column)}{bounds})"
        )
        std = f"{_number(100 * found.noise)} %" if found.logarithm else _rounded(found.noise)
        self._entry("lab", name, column=assay.column, std=std, **_unstated(assay.unit))

    def _term(self, assay: str, term: Term, found: Identified) -> str:
        response, tag = term.response, self._history.tags[term.response.tag]
        source, usual = self._input(tag, response.delay, response.usual), response.usual
        move = f"(v.{source} {'-' if usual >= 0 else '+'} {abs(usual)!r})"
        move = f"log(maximum(v.{source}, {response.least!r}) / {usual!r})" if response.logarithm else move
        if response.lag:
            state, lag = self.name(f"{source}_lagged"), self.name(f"{source}_lag")
            self.model["moves"][state] = move if response.logarithm else move[1:-1]
            self.model["rates"][state] = f'(moves(v)["{state}"] - v.{state}) / v.{lag}'
            self.model["states"][state] = _variable(
                "0.0", "", f"{source}, lagged move", drift=0, typical=response.spread
            )
            self.model["parameters"][lag] = _time(response.lag / 3600, f"{source}, lag")
            move = f"v.{state}"
        gain, size = self.name(f"{source}_gain"), math.hypot(term.gain, term.std)
        self.model["parameters"][gain] = _variable(
            _number(term.gain), "", f"Gain from {source} to {assay}", typical=size
        )
        tuning = {"std": term.std, "drift": found.gain_drift * size, "smallest_change": size}
        self._entry("parameters", gain, **{key: _rounded(x) for key, x in tuning.items()})
        return f"v.{gain} * {move}"

    def _input(self, tag: Tag, delay: float, usual: float) -> str:
        if (tag, delay) not in self._inputs:
            name = self._inputs[tag, delay] = self.name(tag.column)
            width = (tag.high - tag.low) / 5
            self.model["inputs"][name] = _variable(repr(usual), tag.unit, tag.column, typical=width)
            keys: dict[str, object] = {"column": tag.column, "low": tag.low, "high": tag.high}
            keys |= {"delay": written_span(delay)} if delay else {}
            keys |= {} if self._history.averaged else {"average": False}
            self._entry("inputs", name, **keys, accuracy=0, **_unstated(tag.unit))
        return self._inputs[tag, delay]

    def _entry(self, table: str, name: str, **keys: object) -> None:
        self.config[table].append(f"{tomlkit.key(name).as_string()} = {_inline(**keys)}")


def _unstated(unit: str) -> dict[str, bool]:
    return {} if unit else {"any_unit": True}


def _variable(nominal: str, unit: str, description: str, **sizes: float) -> str:
    tuning = "".join(f", {key}={_number(size, 2)}" for key, size in sizes.items())
    return f"Variable({nominal}, {_text(unit)}, {_text(description)}{tuning})"


def _time(hours: float, description: str) -> str:
    """Exact, so that it costs nothing until it is named in the configuration."""
    return f'Variable({_number(hours, 2)}, "h", {_text(description)}, (1e-6, 1e6), std=0)'


def _dictionary(entries: Mapping[str, str]) -> str:
    def lines() -> Iterator[str]:
        yield "{"
        yield from (f'        "{name}": {value},' for name, value in entries.items())
        yield "    }"

    return "\n".join(lines()) if entries else "{}"


def _inline(**keys: Any) -> str:
    return f"{{ {', '.join(f'{key} = {tomlkit.item(value).as_string()}' for key, value in keys.items())} }}"


def _rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def _number(value: float, digits: int = 3) -> str:
    return repr(_rounded(value, digits))


def _text(text: str) -> str:
    return json.dumps("".join(x if x.isprintable() else " " for x in text), ensure_ascii=False)
