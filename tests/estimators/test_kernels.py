"""The C kernels are short cuts: each must give what the NumPy code gives."""

import functools
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import simulator
from benchmarks.runs import plan_for
from estimators import Belief, Evidence, Frame, Prior, Setup, Spread, kernels
from estimators.hypotheses.trigger import StepTest
from estimators.setup import Errors
from estimators.system import System
from plant_models import Model, Variable
from tests.support import linear

pytestmark = pytest.mark.skipif(not kernels.library(), reason="there is no C compiler")

seeds = st.integers(0, 10_000)


def without_kernels():
    return mock.patch.object(kernels, "library", lambda: None)


def assert_same_covariance(found, expected, tolerance):
    std = np.sqrt(expected.diagonal()) + 1e-150
    assert (found - expected) / np.outer(std, std) == pytest.approx(0, abs=tolerance)


@functools.cache
def any_linear_systems():
    """dx/dt = M (x, y, z, p, u), with the entries of M as inputs. With and without the kernels."""
    entries = {f"{row}_{column}": Variable(0.0) for row in "xyz" for column in "xyzpu"}
    model = Model(
        name="any",
        states={name: Variable(1.0, drift=drift) for name, drift in zip("xyz", (1.0, 0.0, 3.0), strict=True)},
        inputs={"u": Variable(0.0), **entries},
        parameters={"p": Variable(1.0, drift=2.0)},
        rates=lambda v: {r: sum(getattr(v, f"{r}_{c}") * getattr(v, c) for c in "xyzpu") for r in "xyz"},
    )
    setup = Setup(model, priors={"p": Prior(std=Spread(1.0))}, errors=Errors(input_noise={"u": Spread(0.1)}))
    with without_kernels():
        plain = System(setup)
    return System(setup), plain


@given(seed=seeds, span=st.sampled_from([0.01, 1.0, 30.0, 3600.0]))
def test_process_noise_is_the_solution_of_the_lyapunov_equation(seed, span):
    random = np.random.default_rng(seed)
    # Stable, with time constants from 0.1 s to a day.
    M = random.normal(size=(3, 5)) * (random.random((3, 5)) < 0.7)
    M[range(3), range(3)] = -abs(M[:, :3]).sum(axis=1) - 0.1
    M *= 10 ** random.uniform(-4, 1, (3, 1))
    frame, (compiled, plain) = Frame(span, np.array([0, *M.ravel()]), np.empty(0)), any_linear_systems()
    F = np.vstack((M, np.zeros((2, 5))))
    held = expm(F * span)[:4, 4]
    expected = linear.noise_over(F[:4, :4], np.diag([1, 0, 9, 4]) / 3600, span) + 0.01 * np.outer(held, held)
    scale = np.sqrt(expected.diagonal()) + 1e-9 * expected.max() ** 0.5
    with without_kernels():
        by_numpy = plain.process_noise(np.ones(4), 0.0, frame)
    for found in by_numpy, compiled.process_noise(np.ones(4), 0.0, frame):
        assert (found - expected) / np.outer(scale, scale) == pytest.approx(0, abs=1e-6)


@functools.cache
def default_filters():
    """The UKF of a reactor with every source of error. With and without the kernels."""
    plan = plan_for(simulator.load_scenario("mma_cstr/imperfect"))
    setup = plan.setup.started(0.0, {"T": 351.0, "T_j": 333.0})
    with without_kernels():
        plain = plan.method.build(setup)
    return plan.method.build(setup), plain


@given(seed=seeds, span=st.sampled_from([0.0, 1.0, 30.0, 600.0]), read=st.tuples(*[st.booleans()] * 4))
def test_a_step_and_its_report_are_those_of_the_numpy_code(seed, span, read):
    random, (compiled, plain) = np.random.default_rng(seed), default_filters()
    system = plain.system
    inputs = np.array([each.nominal for each in system.model.inputs.values()])
    root = random.normal(size=(2 * system.size, system.size)) * 0.02 * system.initial_std
    belief = Belief(0.0, system.prior(0.0, inputs).mean + root[0], root.T @ root)
    frame = Frame(span, inputs * random.normal(1, 1e-3, len(inputs)), np.empty(0))
    readings = system.observe(belief.mean[None] + root[1], frame, np.arange(4))[0]
    frame = frame._replace(readings=np.where(read, readings, np.nan))
    with without_kernels():
        expected, seen = plain.step(belief, frame)
        shown = plain.report(expected, frame)
    found, evidence = compiled.step(belief, frame)
    std = np.sqrt(expected.covariance.diagonal())
    assert (found.mean - expected.mean) / std == pytest.approx(0, abs=1e-6)
    assert_same_covariance(found.covariance, expected.covariance, 1e-6)
    assert_same_covariance(evidence.covariance, seen.covariance, 1e-6)
    assert evidence.log_likelihood == pytest.approx(seen.log_likelihood, abs=1e-6)
    assert (evidence.transition - seen.transition) * std / std[:, None] == pytest.approx(0, abs=1e-6)
    noise = np.sqrt(seen.covariance.diagonal())
    assert (evidence.gain - seen.gain) * noise / std[:, None] == pytest.approx(0, abs=1e-6)
    for ours, theirs in zip(compiled.report(found, frame)[1:], shown[1:], strict=True):
        assert (ours - theirs) / shown.std == pytest.approx(0, abs=1e-6)


def test_whole_numbers_count_as_their_values():
    compiled, plain = default_filters()
    inputs = np.array([round(each.nominal) or 1 for each in plain.system.model.inputs.values()])
    prior = plain.system.prior(0.0, inputs)
    frame = Frame(1.0, inputs, np.array([351, 333, np.nan, np.nan]))
    assert compiled.step(prior, frame)[0].mean == pytest.approx(plain.step(prior, frame)[0].mean, abs=1e-6)


@given(seed=seeds, n=st.integers(1, 9), m=st.integers(0, 3))
def test_the_step_test_is_that_of_the_numpy_code(seed, n, m):
    random = np.random.default_rng(seed)
    test = StepTest.begin(Belief(0.0, np.zeros(n), np.eye(n)))
    test = test._replace(table=random.normal(size=test.table.shape))
    # Transposed, as some filters give them.
    A, H, K, L = (
        (random.normal(size=shape) * (random.random(shape) < 0.6)).T
        for shape in ((n, n), (n, m), (m, n), (m, m))
    )
    given = Evidence(np.arange(m), np.zeros(m), np.eye(m), 0.0, A, H, K), L, random.normal(size=m)
    assert test.after(*given, kernels.library()).table == pytest.approx(test.after(*given).table, abs=1e-10)
