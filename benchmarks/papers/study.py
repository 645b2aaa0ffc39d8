"""What the studies share: simulated runs, estimators on them, and tables of scores."""

import functools
import time
from dataclasses import dataclass, field

import numpy as np

import simulator
from benchmarks.runs import entries_of, plan_for, run_sensor, simulated

load = functools.cache(simulator.load_scenario)


@dataclass
class Trial:
    """One run of the simulator, and the real-time estimates that a sensor published from it."""

    instants: list
    outcome: object
    seconds: float

    @property
    def times(self):
        return np.array([instant.time for instant in self.instants])

    def truth(self, name):
        return np.array([instant.truth[name] for instant in self.instants])

    def error(self, name):
        return self.outcome.column(name) - self.truth(name)

    def percent(self, name):
        return 100 * self.error(name) / self.truth(name)


@functools.lru_cache(maxsize=2)
def recorded(scenario, seed):
    instants = simulated(load(scenario), seed)
    return instants, list(entries_of(load(scenario), plan_for(load(scenario)), instants))


def trial(scenario, seed, **changes):
    """Alarms are off unless `changes` say otherwise: the papers compare plain filters."""
    instants, entries = recorded(scenario, seed)
    plan = plan_for(load(scenario), **{"alarms": {"enabled": False}, **changes})
    began = time.process_time()
    outcome = run_sensor(plan, entries)
    return Trial(instants, outcome, time.process_time() - began)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


@dataclass
class Scores:
    """What one seed gave. `rows` maps a row's labels to its scores, and `curves` a plot to its lines."""

    rows: dict = field(default_factory=dict)
    curves: dict = field(default_factory=dict)

    def plot(self, title, label, run, name):
        lines = self.curves.setdefault(f"{title}: {name}", {"truth": (run.times, run.truth(name))})
        lines[label] = run.times, run.outcome.column(name)


@dataclass(frozen=True)
class Study:
    """`run(case, seed, costly)` gives Scores. Slow estimators run only on the seeds marked `costly`.

    baselines  row -> the scores of an independent implementation at the same tuning, None where it has none
    summaries  how the seeds' scores are combined, each as a name and a function
    """

    name: str
    title: str
    labels: tuple
    columns: tuple
    cases: tuple
    run: object
    seeds: int
    costly_seeds: int = 0
    baselines: dict = field(default_factory=dict)
    summaries: tuple = (("mean", np.mean),)
