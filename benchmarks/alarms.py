"""The figures of docs/alarms.md, at the default alarm settings.

python -m benchmarks.alarms [faults] [wide_start] [variety] [quiet] [styrene] [reactors] [tclab] [window]
"""

import csv
import functools
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.stats import chi2

import simulator
from benchmarks import alarms_plant as mma
from benchmarks.runs import entries_of, plan_for, run_sensor, simulated, truth_of
from estimators.tracker import Tracker
from examples.tclab.make_lab import make_lab
from service.config.loading import load_configuration
from service.offline.recorded import RecordedRun
from service.sensing.sensor import Sensor

REPOSITORY = Path(__file__).parents[1]
OFF = {"enabled": False}
FAULTS = [("m_I", 0.8), ("m_U", 1.1), ("T", 0.5)]
PARAMETERS = "m_I", "m_U"


def mma_plan(std=0.01, **changes):
    return mma.plan(parameters={name: {"std": std} for name in PARAMETERS}, **changes)


def summary(found, subject):
    """`found` has each run's alarms, the sample at which its fault came, and the interval."""
    delays = [alarms[0].raised_at / interval - at for alarms, at, interval in found if alarms]
    right = sum([alarm.subject for alarm in alarms] == [subject] for alarms, _, _ in found)
    delay = f"{np.median(delays):g}" if delays else "none"
    return f"one alarm with the right cause in {right} of {len(found)}, median delay {delay}"


def faults(std=0.01, count=100):
    watched, plain = mma_plan(std), mma_plan(std, alarms=OFF)
    for fault in FAULTS:
        found, errors = [], []
        for run in mma.runs(count, seed=100, fault=fault):
            outcomes = [run_sensor(plan, run.frames) for plan in (watched, plain)]
            found.append((outcomes[0].alarms, 300, mma.INTERVAL))
            # A parameter that changes at one sample first acts on the next: score it both ways.
            errors.append(
                [
                    np.mean([(outcome.column(name)[1:] - run.true(name)[rows]) ** 2 for name in PARAMETERS])
                    for rows in (slice(1, None), slice(None, -1))
                    for outcome in outcomes
                ]
            )
        a, b, c, d = np.mean(errors, axis=0)
        print(
            f"initial sd {std}, {fault}: {summary(found, fault[0])}; MSE {a:.2e}, plain {b:.2e}, "
            f"ratio {b / a:.1f}; against the value that acted on each sample {c:.2e}, ratio {d / c:.1f}; "
            f"median ratio {np.median([plain / own for own, plain, _, _ in errors]):.1f}"
        )


def wide_start():
    faults(std=0.05, count=20)


def variety():
    cases = [("m_I", 0.5, 60), ("m_I", 0.95, 200), ("m_I", 1.1, 120), ("m_U", 0.9, 90), ("m_U", 1.03, 250)]
    cases += [("m_U", 2.0, 40), ("T", -2.0, 150), ("T", 0.3, 200), ("T_j", -0.5, 110)]
    plan = mma_plan()
    for name, size, at in cases:
        runs = mma.runs(20, seed=101, samples=at + 100, fault=(name, size), at=at)
        found = [(run_sensor(plan, run.frames).alarms, at, mma.INTERVAL) for run in runs]
        print(f"{name} {size} at sample {at}: {summary(found, name)}")
    for fault in FAULTS:
        runs = mma.runs(20, seed=102, samples=400, fault=fault, noise=mma.heavy)
        found = [(run_sensor(plan, run.frames).alarms, 300, mma.INTERVAL) for run in runs]
        print(f"heavy tails, {fault}: {summary(found, fault[0])}")


def false_alarms(plan, runs):
    """Only a run in which the test fires needs the whole sensor, which is slower."""
    tracker, alarms = Tracker(plan.setup, plan.method, plan.policy), Counter()
    for run in runs:
        track = None
        for frame in run.frames:
            track = tracker.advance(track, frame, ())
            if track.failure or track.watch.alert is not None:
                alarms.update(alarm.kind for alarm in run_sensor(plan, run.frames).alarms)
                break
    return dict(alarms) or "none"


def quiet():
    """Many short runs, as the test knows least of the noise at the start of one."""
    cases = {
        "Gaussian": (1000, {}),
        "heavy tails": (200, {"noise": mma.heavy}),
        "grade changes": (100, {"inputs": mma.grades}),
        "1.5 times the noise": (100, {"wider": 1.5}),
        "all three": (200, {"noise": mma.heavy, "inputs": mma.grades, "wider": 1.5}),
        "correlation 0.8": (100, {"noise": mma.coloured}),
    }
    for name, (count, options) in cases.items():
        runs = mma.runs(count, seed=103, samples=1000, **options)
        print(f"{name}, {count * 1000} samples: false alarms: {false_alarms(mma.plan(), runs)}")


def styrene_plan(scenario, units, std):
    """The parameters drift by 1e-4 a sample, as the states do."""
    tuning = {name: {"std": std * unit, "drift": 1e-4 * 20**0.5 * unit} for name, unit in units.items()}
    return plan_for(scenario, parameters=tuning)


def styrene(count=10):
    for case, units in ("2.1n", {"f": 1.0}), ("2.2n", {"kp0": 1e7, "kt0": 1e9}):
        scenario = simulator.load_scenario(f"styrene_cstr/{case}")
        runs = [simulated(scenario, seed) for seed in range(100, 100 + count)]
        for std in 0.01, 0.1:
            plan, errors, named = styrene_plan(scenario, units, std), [], Counter()
            for run in runs:
                outcome = run_sensor(plan, entries_of(scenario, plan, run))
                named[" + ".join(alarm.subject for alarm in outcome.alarms)] += 1
                errors.append(
                    [
                        np.mean(
                            [
                                ((outcome.column(n, view=v) - truth_of(run, n)) / u) ** 2
                                for n, u in units.items()
                            ]
                        )
                        for v in ("published", "revised")
                    ]
                )
            published, revised = np.mean(errors, axis=0)
            print(
                f"{case}, initial sd {std}: published {published:.2e}, revised {revised:.2e}; {dict(named)}"
            )


def variant(base, text):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "variant.toml")).write_text(f'based_on = "{base}"\n{text}', encoding="utf-8")
        return simulator.load_scenario(str(path))


def stepped(base, name, at, times):
    """The scenario with a step in a parameter, which the sensor estimates with little drift."""
    text = f'[parameters.{name}]\nchanges = [{{ at = "{at} s", times = {times} }}]\n'
    return variant(base, f'{text}[sensor.parameters.{name}]\nstd = "2 %"\ndrift = "0.1 %"\n')


def reactors():
    cases = [
        ("mma_batch/nominal", "gd", 3000, 0.7),
        ("mma_batch/nominal", "Us", 3000, 0.7),
        ("styrene_solution_cstr/delay15", "f", 15000, 0.3),
        ("styrene_cstr/2.1n", "f", 36000, 1.4),
        ("growth/jump", "theta", 200, 0.5),
    ]
    for base, name, at, times in cases:
        scenario = stepped(base, name, at, times)
        plan, interval = plan_for(scenario), scenario.file.interval
        outcomes = [
            run_sensor(plan, entries_of(scenario, plan, simulated(scenario, seed))) for seed in range(5)
        ]
        found = [(outcome.alarms, at / interval, interval) for outcome in outcomes]
        print(f"{base}, {name} times {times}: {summary(found, name)}")


def tclab_alarms(data, factor):
    """With the Q1 that the sensor is given scaled from 450 s on."""
    configuration = load_configuration(REPOSITORY / "examples/tclab/config.toml")
    with tempfile.TemporaryDirectory() as folder, data.open(newline="") as source:
        run, lab, rows = Path(folder, "run.csv"), Path(folder, "lab.csv"), list(csv.DictReader(source))
        lines = [
            f"{r['Time']},{float(r['Q1']) * (factor if float(r['Time']) >= 450 else 1)},{r['T2']}"
            for r in rows
        ]
        run.write_text("\n".join(["Time,Q1,T2", *lines, ""]), encoding="utf-8")
        make_lab(data, lab)
        plan = configuration.one(None)
        return run_sensor(plan, RecordedRun(plan, [run], lab, configuration.settings.files).entries()).alarms


def tclab():
    runs = sorted((REPOSITORY.parent / "shared/data/tclab").glob("*.csv"))
    if not runs:
        print("skipped: ../shared/data/tclab is absent")
    for data in runs:
        found = [f"after {a.raised_at - 450:.0f} s: {a.message}" for a in tclab_alarms(data, 0.6)]
        print(f"{data.stem}: {len(tclab_alarms(data, 1))} alarms as recorded; scaled: {found}")


def window_flags(plan, frames, alpha):
    """Zhang's test: the variance of the last five estimates, against that of the parameter's random walk."""
    outcome = run_sensor(plan, frames)
    system = Sensor(plan).tracker.method.build(plan.setup).system
    flags = np.zeros(len(frames), bool)
    for name in PARAMETERS:
        walk = system.process_noise(0.0, mma.INTERVAL).diagonal()[system.names.index(name)]
        windows = np.lib.stride_tricks.sliding_window_view(outcome.column(name), 5)
        flags[4:] |= 4 * windows.var(axis=1, ddof=1) / walk > chi2.isf(alpha, 4)
    return flags


def delay_of(flags):
    return flags[301:].argmax() + 1 if flags[301:].any() else np.inf


def window():
    flags = functools.partial(window_flags, mma_plan(alarms=OFF))
    for alpha in 0.05, 1e-7:
        healthy = [flags(run.frames, alpha)[300:] for run in mma.runs(5, seed=104, samples=2300)]
        delays = {
            fault: float(np.median([delay_of(flags(r.frames, alpha)) for r in mma.runs(10, 105, 360, fault)]))
            for fault in FAULTS
        }
        print(
            f"alpha {alpha}: flags {np.mean(healthy):.2%} of settled healthy samples; median delays {delays}"
        )


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (faults, wide_start, variety, quiet, styrene, reactors, tclab, window)
    }
    for part in sys.argv[1:] or parts:
        print(f"\n{part}")
        parts[part]()
