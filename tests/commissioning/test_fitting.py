"""The fit, against a textbook Kalman filter, a general optimiser and closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from estimators import Channel, Frame, Prior, Setup, Spread
from estimators.assays import LabSample
from estimators.hypotheses.detector import DetectorOptions
from estimators.methods import Method
from estimators.setup import Errors
from estimators.tracker import Tracker
from estimators.tuning import Constant, Noise, Run, consistency, fit, noises_of, with_lab
from estimators.tuning.innovations import Passes
from estimators.tuning.knobs import setup_at
from estimators.tuning.sensitivities import noise_sensitivities
from plant_models import Model, Variable
from tests.support import linear

EKF = Method.named("ekf")
RAMP = Model(
    name="ramp",
    states={"x": Variable(0.0), "aside": Variable(0.0)},
    parameters={"p": Variable(1.0, bounds=(0, 1.5)), "q": Variable(1.0), "idle": Variable(1.0)},
    rates=lambda v: {"x": v.p * v.q, "aside": v.idle},
)


def walk(std, step, count=1000, slope=1.0, seed=0):
    """A ramp plus a random walk with this `step` a second, read with noise `std`."""
    random = np.random.default_rng(seed)
    x = slope * np.arange(count) + np.cumsum(random.normal(0, step, count)) + random.normal(0, std, count)
    return Run([Frame(float(t), np.empty(0), np.array([y])) for t, y in enumerate(x)])


def ramp(std, step, start=1.0):
    return Setup(RAMP, (Channel("x", Spread(std)),), {"x": Prior(0.0, Spread(start), Spread(60 * step))})


def test_the_cost_is_the_textbook_likelihood():
    frames = linear.frames(1)
    found = Passes(linear.SETUP, EKF, [Run(frames)])(linear.SETUP)
    constant = found.used.sum() * math.log(2 * math.pi) / 2
    assert found.cost(found.used) + constant == pytest.approx(
        -sum(x[2] for x in linear.kalman(frames)), abs=1e-4
    )


@pytest.mark.parametrize("name", ["ekf", "ukf"])
def test_the_recursion_gives_the_derivatives_that_differences_give(name):
    setup, noises = linear.SETUP, noises_of(linear.SETUP)
    passes = Passes(setup, Method.named(name), [Run(linear.frames(2)), Run(linear.frames(3))])
    found = passes(setup)
    d_error, d_log_std = noise_sensitivities(found, noises)
    for i, step in enumerate(1e-4 * np.eye(len(noises))):
        up, down = (passes(setup_at(setup, noises, at)) for at in (step, -step))
        assert ((up.error - down.error) / found.std)[found.used] / 2e-4 == pytest.approx(
            d_error[:, i], abs=2e-3
        )
        assert np.log(up.std / down.std)[found.used] / 2e-4 == pytest.approx(d_log_std[:, i], abs=2e-3)


@pytest.mark.parametrize("wrong", [(100, 100), (0.01, 0.01), (100, 0.01), (0.01, 100)])
def test_noise_and_drift_are_recovered_from_a_hundred_times_off(wrong):
    setup = ramp(0.5 * wrong[0], 0.2 * wrong[1])
    found = fit(setup, EKF, [walk(0.5, 0.2, 600)], noises=noises_of(setup))
    assert found.knobs == (Noise("measurement", "x"), Noise("drift", "x"))
    assert found.values == pytest.approx([0.5, 12], rel=0.2)
    assert (found.low < [0.5, 12]).all() and (found.high > [0.5, 12]).all()
    assert found.converged and found.passes < 30


def test_the_optimum_is_the_one_a_general_optimiser_finds():
    run, setup, drift = walk(0.5, 0.2, 300), ramp(0.5, 1.0), [Noise("drift", "x")]
    passes = Passes(setup, EKF, [run])

    def cost(at):
        found = passes(setup_at(setup, drift, np.array([at])))
        return found.cost(found.used)

    best = 60 * math.exp(minimize_scalar(cost, bounds=(-4, 1), options={"xatol": 0.005}).x)
    assert fit(setup, EKF, [run], noises=drift).values[0] == pytest.approx(best, rel=0.03)


@pytest.mark.parametrize("prior", [None, 0.002])
def test_a_constant_has_the_posterior_of_bayesian_regression(prior):
    runs = [walk(2.0, 0.0, 100, slope=1.2, seed=seed) for seed in (1, 2)]
    t, y = np.array([(frame.time, frame.readings[0]) for run in runs for frame in run.frames]).T
    own = prior**-2 if prior else 0.0
    precision = t @ t / 4 + own
    # The prior is centred near the truth, so that no reading is in the tails.
    setup = ramp(2.0, 0.0, start=1e-6)
    setup = replace(setup, priors={**setup.priors, "p": Prior(1.19)})
    found = fit(setup, EKF, runs, [Constant("p", prior)])
    assert found.values[0] == pytest.approx((t @ y / 4 + own * 1.19) / precision, abs=2e-5)
    assert found.stds[0] == pytest.approx(precision**-0.5, rel=1e-3)


def test_constants_that_act_as_one_are_correlated_and_an_idle_one_is_not_learned():
    constants = [Constant("p", 0.3), Constant("q", 0.3, relative=True), Constant("idle", 0.3)]
    found = fit(ramp(1.0, 0.0), EKF, [walk(1.0, 0.0, 100, slope=1.3)], constants)
    assert found.values[0] * found.values[1] == pytest.approx(1.3, abs=0.01)
    assert found.correlation[0, 1] < -0.99
    assert (found.values[2], found.stds[2], found.data_share[2]) == pytest.approx((1, 0.3, 0))


def test_a_constant_stays_within_its_bounds():
    assert fit(ramp(5.0, 0.0), EKF, [walk(1.0, 0.0, 50, slope=1.7)], [Constant("p")]).values[0] == 1.5


def test_lab_only_counts_the_lab_results_but_filters_with_everything():
    online = [f._replace(readings=f.readings * [1, 1, math.nan]) for f in linear.frames(4)]
    run = with_lab(linear.SETUP, online, [LabSample(str(f.time), f.time, {"b": 2.0}) for f in online[5::5]])
    both, lab = (Passes(linear.SETUP, EKF, [run], only)(linear.SETUP) for only in (False, True))
    assert lab.used.sum(axis=0).tolist() == [0, 0, 7]
    assert lab.z[lab.used] == pytest.approx(both.z[lab.used])
    everything, theirs = (noise_sensitivities(each, noises_of(linear.SETUP))[0] for each in (both, lab))
    assert theirs == pytest.approx(everything[lab.used[both.used]])


def test_a_smoothed_reading_keeps_its_std():
    raw, setup = walk(0.5, 0.2, 320, slope=0.0).frames, ramp(0.5, 0.2)
    means = np.convolve([frame.readings[0] for frame in raw], np.hanning(21) / 10, "valid")
    run = Run(
        [frame._replace(readings=np.array([frame.time + y])) for frame, y in zip(raw, means, strict=False)]
    )
    found = fit(setup, EKF, [run], noises=noises_of(setup))
    assert (found.smoothed, found.knobs) == ((Noise("measurement", "x"),), (Noise("drift", "x"),))
    assert found.setup.channels == setup.channels


@pytest.mark.parametrize("last", [90, 600])
def test_moved_and_unseen_inputs_are_as_uncertain_as_in_the_sensor(last):
    lag = Model(
        name="lag",
        states={"x": Variable(1.0)},
        inputs={"u": Variable(1.0)},
        rates=lambda v: {"x": (v.u - v.x) / 60},
    )
    setup = Setup(lag, (Channel("x", Spread(0.01)),), errors=Errors(model=True))
    rows = [(0, 1, math.nan), (30, 1, math.nan), (60, 2, math.nan), (last, 3, 2)]
    frames = [Frame(float(t), np.array([u], float), np.array([x], float)) for t, u, x in rows]
    tracker, track = Tracker(setup, EKF, DetectorOptions(30.0, learn_noise=True)), None
    for frame in frames:
        track = tracker.advance(track, frame, ())
    std = Passes(setup, EKF, [Run(frames)])(setup).std[-1, 0]
    assert std**2 == pytest.approx(track.evidence.covariance.item())


def test_spikes_do_not_inflate_the_noise():
    run, setup = walk(0.5, 0.2, 600), ramp(1.0, 1.0)
    for row in 100, 400:
        run.frames[row].readings[0] += 30
    found = fit(setup, EKF, [run], noises=noises_of(setup))
    assert found.values == pytest.approx([0.5, 12], rel=0.2)
    assert 2 <= found.outliers[0] <= 12


@pytest.mark.parametrize(("factor", "misjudged"), [(100, True), (1, False), (0.01, True)])
def test_consistency_measures_how_wrong_the_settings_are(factor, misjudged):
    ((check,), failures) = consistency(ramp(0.5 * factor, 0.2 * factor), EKF, [walk(0.5, 0.2)])
    assert check.ratio == pytest.approx(1 / factor, rel=0.1)
    assert (check.misjudged, check.correlated, failures) == (misjudged, False, 0)


def test_too_little_drift_shows_as_correlation():
    ((check,), _) = consistency(ramp(0.5, 0.01), EKF, [walk(0.5, 0.2)])
    assert check.correlated and check.correlation > 0


def test_lab_results_become_frames_at_their_own_times():
    frames = [Frame(time, np.array([time]), np.full(3, math.nan)) for time in (0.0, 10.0, 20.0)]
    samples = [LabSample(str(time), time, {"b": time}) for time in (-5.0, 10.0, 4.0, 25.0)]
    merged = with_lab(linear.SETUP, frames, [*samples, LabSample("<", 15.0, {"b": 1.0}, ("b",))]).frames
    assert [(f.time, f.inputs[0]) for f in merged if np.isfinite(f.readings[2])] == [(4, 10), (10, 10)]
    assert [frame.time for frame in merged] == sorted(frame.time for frame in merged)
