"""The integrator for vector registers must give what CasADi's own steps give."""

import functools
import math

import casadi
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from plant_models import IntegrationError, compilation, load_model
from plant_models.integration import Integrator
from plant_models.tracing import trace

pytestmark = pytest.mark.skipif(not compilation.compiler(), reason="there is no C compiler")


def integrators(rates, tolerance):
    return Integrator(rates, tolerance, many=True), Integrator(rates, tolerance, many=False)


@functools.cache
def of_constants(formulas):
    """The rates depend on two constants alone, so after one second from zero the states are the rates."""
    a, b = casadi.SX.sym("a"), casadi.SX.sym("b")
    rates = casadi.vertcat(*formulas(a, b))
    point = casadi.vertcat(casadi.SX.sym("x", rates.numel()), a, b)
    function = casadi.Function("rates", [point, casadi.SX.sym("time")], [rates])
    integrator = Integrator(function, np.full(rates.numel(), 1e300), many=True)
    return function, integrator


def after_a_second(formulas, pairs):
    function, integrator = of_constants(formulas)
    points = np.hstack((np.zeros((len(pairs), function.numel_out(0))), pairs))
    return integrator(points, np.empty(0), 0.0, 1.0)[:, :-2], function(points.T, 0).full().T


def every_operation(a, b):
    yield from (a + b, a - b, a * b, a / (1 + b**2), -a, 1 / (2 + casadi.sin(a)), 2 * a, casadi.cos(a))
    yield from (casadi.sqrt(a**2), casadi.log(1 + casadi.fabs(a)), casadi.tanh(a), casadi.fabs(a) ** 1.7)
    yield from ((1 + a**2) ** b, casadi.fmin(a, b), casadi.fmax(a, b), a < b, a <= b, a == b, a != b)
    yield from (casadi.logic_and(a, b), casadi.logic_or(a, b), casadi.logic_not(a))
    # The branch that is not taken may be undefined.
    yield casadi.if_else(a > 0, casadi.log(a), casadi.fmin(b, math.inf))


numbers = st.integers(-2, 2).map(float) | st.floats(-5, 5).map(lambda x: round(x, 6))


@given(st.lists(st.tuples(numbers, numbers), min_size=1, max_size=19))
def test_every_operation_is_casadis(pairs):
    found, expected = after_a_second(every_operation, pairs)
    assert of_constants(every_operation)[1].address
    assert found == pytest.approx(expected, rel=1e-14)


def exponentials(a, _):
    e = casadi.exp(a)
    return casadi.if_else(e < math.inf, e, -1), casadi.logic_not(e > -1)


@given(st.floats(-700, 700) | st.floats(-1, 1))
def test_the_exponential_is_exact_to_rounding(x):
    found, _ = after_a_second(exponentials, [(x, 0)])
    assert found[0, 0] == pytest.approx(math.exp(x), rel=1e-15, abs=0)


def test_the_exponential_overflows_and_keeps_nan():
    found, _ = after_a_second(
        exponentials, [(x, 0) for x in (-math.inf, -800, 710, 1e300, math.inf, math.nan)]
    )
    assert found == pytest.approx(np.array([[0, 0], [0, 0], [-1, 0], [-1, 0], [-1, 0], [-1, 1]]))


def error_function(a, _):
    return [casadi.erf(a)]


def test_an_operation_that_is_not_listed_goes_casadis_way():
    found, _ = after_a_second(error_function, [(0.3, 0)])
    assert not of_constants(error_function)[1].address
    assert found[0, 0] == pytest.approx(math.erf(0.3))


@functools.cache
def reactor():
    model = load_model("mma_cstr")
    point = np.array([each.nominal for each in (*model.states.values(), *model.parameters.values())])
    inputs = np.array([each.nominal for each in model.inputs.values()])
    return point, inputs, integrators(trace(model).change, 1e-10 * np.abs(point[: len(model.states)]))


@given(
    seed=st.integers(0, 1000), count=st.sampled_from([1, 3, 8, 17]), span=st.sampled_from([0, 1, 30, 3600])
)
@example(seed=0, count=3, span=3e7)  # so long that CVODES takes over
def test_a_reactor_moves_as_with_casadis_steps(seed, count, span):
    point, inputs, (on_vectors, plain) = reactor()
    points = point * np.random.default_rng(seed).normal(1, 0.003, (count, len(point)))
    assert on_vectors(points, inputs, 5.0, 5.0 + span) == pytest.approx(
        plain(points, inputs, 5.0, 5.0 + span), rel=1e-8
    )


def test_one_point_with_no_solution_fails_them_all():
    point, inputs, (on_vectors, _) = reactor()
    points = np.tile(point, (9, 1))
    points[8, 2] = math.nan
    with pytest.raises(IntegrationError):
        on_vectors(points, inputs, 0.0, 30.0)


def test_too_few_inputs_are_refused():
    point, inputs, (on_vectors, _) = reactor()
    with pytest.raises(ValueError, match="7 inputs"):
        on_vectors(point[None], inputs[:3], 0.0, 30.0)
