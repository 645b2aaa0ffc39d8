"""Which files make up which run, and as much of each run as is to be worked on, in memory."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import BeforeValidator, Field

from estimators import Frame
from plant_models.tables import Table, read_toml, validate
from service.commissioning.text import counted
from service.config.files import FileSettings
from service.config.places import placed
from service.config.plan import SensorPlan
from service.errors import UserError
from service.offline.recorded import RecordedRun
from service.sensing.entries import LabResult
from service.sources.files import DataSet

MOST_RUNS, MOST_FRAMES = 200, 200_000


class RunSettings(Table):
    """One run in a file of runs. Paths are relative to that file."""

    data: Annotated[
        list[str], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
    ] = Field(min_length=1)
    """Its data file, or a list of them."""
    lab: str | None = None
    """Its lab file."""
    truth: str | None = None
    """Its true values, for `compare`."""


class RunFiles(NamedTuple):
    name: str
    data: Sequence[Path]
    lab: Path | None = None
    truth: Path | None = None


def name_runs(
    data: Sequence[Path], labs: Sequence[Path], truths: Sequence[Path], separate: bool, listing: Path | None
) -> list[RunFiles]:
    """The runs that a command line names. Several lab or truth files imply a run for each data file."""
    if listing:
        if data or labs or truths:
            raise UserError("--runs names all the files. Leave out DATA, --lab and --truth, or else --runs.")
        runs = _listed_runs(listing)
    elif not data:
        raise UserError("no data file is given. Name one after CONFIG, or list the runs with --runs FILE.")
    else:
        groups = [[path] for path in data] if separate or max(len(labs), len(truths)) > 1 else [list(data)]
        each = zip(
            groups, _one_each("--lab", labs, groups), _one_each("--truth", truths, groups), strict=True
        )
        runs = [RunFiles(" + ".join(map(str, group)), group, lab, truth) for group, lab, truth in each]
    if len(runs) > MOST_RUNS:
        raise UserError(f"{len(runs)} runs are over the limit of {MOST_RUNS}. Choose some of them.")
    seen: dict[frozenset[Path], str] = {}
    for run in runs:
        if (key := frozenset(path.resolve() for path in run.data)) in seen:
            raise UserError(f"the runs {seen[key]} and {run.name} have the same data. Give each run once.")
        seen[key] = run.name
    return runs


def _one_each(option: str, paths: Sequence[Path], runs: Sequence[object]) -> Sequence[Path | None]:
    if len(paths) > 1 and len(paths) != len(runs):
        raise UserError(
            f"{option} is given {len(paths)} times, but DATA has {len(runs)}. Give it once, or once for each "
            "data file in the same order. For runs of several files each, use --runs FILE."
        )
    return paths if len(paths) > 1 else [paths[0] if paths else None] * len(runs)


def _listed_runs(listing: Path) -> list[RunFiles]:
    def beside(name: str | None) -> Path | None:
        return listing.parent / name if name else None

    with placed(str(listing)):
        tables = {name: validate(RunSettings, table, name) for name, table in read_toml(listing).items()}
    if not tables:
        raise UserError(f'{listing} lists no run. Give each a table: [monday], then data = ["monday.csv"].')
    return [
        RunFiles(name, [listing.parent / file for file in run.data], beside(run.lab), beside(run.truth))
        for name, run in tables.items()
    ]


@dataclass(frozen=True)
class Excerpt:
    """The first part of a run, or all of it, in memory.

    entries  the frames and lab results, in the order in which a sensor would get them
    lab      the results that were sampled during these frames
    whole    false if the run goes on after them
    notes    how the files were read
    """

    files: RunFiles
    data: DataSet
    entries: list[Frame | LabResult]
    frames: list[Frame]
    lab: list[LabResult]
    whole: bool
    notes: list[str]

    def __str__(self) -> str:
        start, end = (self.data.format_time(frame.time) for frame in (self.frames[0], self.frames[-1]))
        rest = "" if self.whole else " The rest is not used; --frames raises the limit."
        return (
            f"{self.files.name}: {counted(len(self.frames), 'frame')} from {start} to {end}, "
            f"and {counted(len(self.lab), 'lab result')}.{rest}"
        )


def read_runs(plan: SensorPlan, runs: Sequence[RunFiles], files: FileSettings, most: int) -> list[Excerpt]:
    """Each run gets an equal share of `most` frames, and passes on what it does not need."""
    if not 0 < most <= MOST_FRAMES:
        raise UserError(f"frames: {most:,} is not from 1 to {MOST_FRAMES:,}. Choose a number in that range.")
    excerpts: list[Excerpt] = []
    for index, run in enumerate(runs):
        share = (most - sum(len(excerpt.frames) for excerpt in excerpts)) // (len(runs) - index)
        excerpts.append(_excerpt(run, RecordedRun(plan, run.data, run.lab, files), max(share, 1)))
    _refuse_shared_files([excerpt.files for excerpt in excerpts if excerpt.data.elapsed])
    return excerpts


def _refuse_shared_files(runs: Sequence[RunFiles]) -> None:
    """Dates tell which run a result belongs to. Elapsed times do not, so each run would get them all."""
    uses = Counter(path for run in runs for path in {run.lab, run.truth} if path)
    for path, count in uses.items():
        if count > 1:
            raise UserError(
                f"{path} is given for {count} runs that each count time from their own start, so its rows "
                "cannot be told apart. Give each run its own file, or FILE#RUN with `run_column` in [files]."
            )


def _excerpt(files: RunFiles, run: RecordedRun, most: int) -> Excerpt:
    entries: list[Frame | LabResult] = []
    frames: list[Frame] = []
    whole = True
    for entry in run.entries():
        if isinstance(entry, Frame):
            if not (whole := len(frames) < most):
                break
            frames.append(entry)
        entries.append(entry)
    end = frames[-1].time + run.plan.settings.interval
    lab = [result for result in run.lab if frames[0].time <= result.sampled_at < end]
    reported = {entry.id for entry in entries if isinstance(entry, LabResult)}
    entries += [result for result in lab if result.id not in reported]
    return Excerpt(files, run.data, entries, frames, lab, whole, run.notes())
