"""Runs the five papers' studies, and writes a table and a plot for each."""

import argparse
import csv
import itertools
import math
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from matplotlib.figure import Figure
from rich.console import Console
from rich.markdown import Markdown
from rich.progress import track

from benchmarks.papers import endurance, galdeano, liu, lu, shenoy, zhang

STUDIES = {s.name: s for paper in (shenoy, zhang, galdeano, liu, lu, endurance) for s in paper.STUDIES}
ALLOWED_EXCESS = 1.1


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.papers", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"names or their beginnings: {', '.join(STUDIES)}")
    parser.add_argument("--seeds", type=_count, help="at most this many seeds (default: each study's own)")
    parser.add_argument("--jobs", type=_count, default=1, help="processes (default: 1)")
    parser.add_argument("--out", type=Path, default=Path("out", "papers"), help="default: out/papers")
    given = parser.parse_args()
    for prefix in given.studies:
        if not any(name.startswith(prefix) for name in STUDIES):
            parser.error(f'there is no study "{prefix}". Choose from: {", ".join(STUDIES)}.')
    given.out.mkdir(parents=True, exist_ok=True)
    console = Console()
    with ProcessPoolExecutor(given.jobs) as pool:
        for study in STUDIES.values():
            if study.name.startswith(tuple(given.studies) or ""):
                seeds = range(min(study.seeds, given.seeds or study.seeds))
                costly = study.costly_seeds * len(seeds) / study.seeds
                tasks = [(study.name, case, seed < costly, seed) for case in study.cases for seed in seeds]
                results = (pool.map if given.jobs > 1 else map)(_run, tasks)
                scores = list(track(results, study.name, len(tasks), console=console))
                console.print(Markdown(write(study, [seed for *_, seed in tasks], scores, given.out)))
    console.print(f"Tables and plots are in {given.out}")


def _count(text):
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number from 1 up")
    return int(text)


def _run(task):
    name, case, costly, seed = task
    scores = STUDIES[name].run(case, seed, costly)
    scores.curves = {} if seed else scores.curves
    return scores


def write(study, seeds, scores, folder):
    """Writes NAME.csv (each seed), NAME.md (their summary, which is returned) and NAME.png (seed 0)."""
    rows = {}
    with (folder / f"{study.name}.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*study.labels, "Seed", *study.columns])
        for seed, found in zip(seeds, scores, strict=True):
            for labels, values in found.rows.items():
                rows.setdefault(labels, []).append(values)
                writer.writerow([*labels, seed, *values])
    text = table(study, rows)
    (folder / f"{study.name}.md").write_text(text, encoding="utf-8")
    if curves := {title: lines for found in scores for title, lines in found.curves.items()}:
        plot(curves).savefig(folder / f"{study.name}.png", dpi=110)
    return text


def table(study, rows):
    """Baselines stand beside the first summary."""
    header = [*study.labels, "Seeds", *(f"{c}, {name}" for name, _ in study.summaries for c in study.columns)]
    lines, over = [header, ["---"] * len(header)], 0
    for labels, values in rows.items():
        found = [summary(column) for _, summary in study.summaries for column in np.transpose(values)]
        cells = []
        for value, baseline in itertools.zip_longest(found, study.baselines.get(labels, ())):
            worse = baseline is not None and value > ALLOWED_EXCESS * baseline
            cell = "" if math.isnan(value) else f"{value:.3g}" + (f" ({baseline:g})" if baseline else "")
            cells.append(f"**{cell}**" if worse else cell)
            over += worse
        lines.append([*map(str, labels), str(len(values)), *cells])
    note = f"\nBaselines are in brackets. Scores more than 10 % above theirs are bold: {over}.\n"
    body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    return f"## {study.title}\n\n{body}{note if study.baselines else ''}"


def plot(curves):
    across = min(3, len(curves))
    down = math.ceil(len(curves) / across)
    figure = Figure(figsize=(5.5 * across, 3.4 * down), layout="constrained")
    for index, (title, lines) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(down, across, index, title=title, xlabel="min")
        for label, (times, values) in lines.items():
            style = {"color": "black", "linestyle": "--", "zorder": 3} if label == "truth" else {}
            axes.plot(times / 60, values, label=label, linewidth=1, **style)
        axes.legend(fontsize="small")
    return figure


if __name__ == "__main__":
    main()
