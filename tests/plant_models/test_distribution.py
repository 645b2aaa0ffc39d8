import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

from plant_models import (
    Distribution,
    Model,
    ModelError,
    Variable,
    exp,
)
from plant_models.distribution import advance_distribution, start_distribution
from plant_models.dynamics import Dynamics
from tests.plant_models.support import dynamics_of, nominal
from tests.reference import RUNS, trajectory

FLORY = Distribution(
    present=lambda v: v.chains,
    formation=lambda v: exp(-v.t),
    washout=lambda v: 0,
    mean_length=lambda v: 10,
    share=lambda v, n: 0.1 * 0.9 ** (n - 1),
    longest=20,
)


def batch(distribution):
    return Model(
        name="batch",
        time_unit="h",
        states={"chains": Variable(0.0)},
        rates=lambda v: {"chains": exp(-v.t)},
        distribution=distribution,
    )


@pytest.mark.parametrize("steps_per_row", [1, 5])
def test_styrene_matches_the_reference_trajectory(steps_per_row):
    times, columns = trajectory("styrene_cstr")
    dynamics = dynamics_of("styrene_cstr")
    point, inputs = nominal(dynamics.model, **RUNS["styrene_cstr"][0])
    path, step = [start_distribution(dynamics, *nominal(dynamics.model))], 3600 / steps_per_row
    for start in np.arange(0, times[-1], step):
        path.append(advance_distribution(dynamics, path[-1], point, inputs, start, start + step))
        point = dynamics.advance(point[None], inputs, start, start + step)[0]
    rows = [(d.chains, d.units, *d.amounts[[99, 499, 999]]) for d in path[::steps_per_row]]
    expected = [columns[name] for name in ("mu0", "mu1", "D_100", "D_500", "D_1000")]
    assert_allclose(np.transpose(rows), expected, rtol=1e-6)


def test_says_how_much_of_the_nominal_polymer_it_covers():
    dynamics = dynamics_of("styrene_cstr")
    steady = start_distribution(dynamics, *nominal(dynamics.model, C_I=0.0691442, C_M=3.393698))
    assert steady.chain_share == pytest.approx(0.619, abs=1e-3)
    assert steady.mass_share == pytest.approx(0.349, abs=1e-3)
    assert steady.lengths[steady.amounts.argmax()] == 478
    assert steady.amounts[0] == 0 and steady.lengths[-1] == 1000


def test_only_washes_out_without_initiator():
    dynamics = dynamics_of("styrene_cstr")
    before = start_distribution(dynamics, *nominal(dynamics.model))
    after = advance_distribution(dynamics, before, *nominal(dynamics.model, C_I=0, F_i=0), 0, 3600)
    assert_allclose(after.amounts, before.amounts * np.exp(-3600 * 11.625e-5 / 3), rtol=1e-12)


def test_a_users_distribution_fills_an_empty_batch_in_one_long_step():
    dynamics = Dynamics(batch(FLORY))
    point, inputs = nominal(dynamics.model)
    empty = start_distribution(dynamics, point, inputs)
    after = advance_distribution(dynamics, empty, point, inputs, 0, 5 * 3600)
    assert empty.chain_share is None and empty.mass_share is None and not empty.amounts.any()
    assert after.chains == pytest.approx(1 - np.exp(-5), rel=1e-7)
    assert after.chain_share == pytest.approx(1 - 0.9**20)
    assert after.mass_share == pytest.approx(1 - 0.9**20 * (1 + 20 * 0.1))


def test_mistakes_are_explained():
    with pytest.raises(ModelError, match="longest is 0"):
        dataclasses.replace(FLORY, longest=0)
    with pytest.raises(ModelError, match="must depend on the length"):
        Dynamics(batch(dataclasses.replace(FLORY, share=lambda v, n: 0.1)))
    with pytest.raises(ModelError, match="declares no distribution"):
        start_distribution(Dynamics(batch(None)), np.zeros(1), np.zeros(0))
