"""Where an estimator begins: at the start of a run, and after a failure."""

import math

import numpy as np

from estimators.setup import Setup
from estimators.system import System
from estimators.values import Belief, Frame

# After a failure an unknown keeps its standard deviation only up to this share of its scale,
# since a very wide covariance may be what failed.
_WIDEST_KEPT = 0.02


def first_values(setup: Setup, frame: Frame) -> tuple[tuple[str, float], ...] | None:
    """The frame's value of each of the setup's sources. None if one is missing or faulty."""
    known = dict(zip(setup.model.inputs, frame.inputs.tolist(), strict=True))
    for channel, reading in zip(setup.channels, frame.readings.tolist(), strict=True):
        if math.isfinite(reading):
            known[channel.name] = reading
    if not setup.sources <= known.keys() - {fault.name for fault in frame.faults}:
        return None
    return tuple((name, known[name]) for name in sorted(setup.sources))


def prior_of_run(system: System, last: Belief | None, frame: Frame) -> Belief:
    """`last` is the end of the run before. Sensor offsets outlive it, as do parameters with `carry`."""
    carried = [i for i, n in enumerate(system.names) if i >= system.modelled or system.setup.prior(n).carry]
    if not (last and carried):
        return system.prior(frame.time, frame.inputs)
    block = np.ix_(carried, carried)
    covariance = last.covariance[block] + system.process_noise(last.time, frame.time)[block]
    return system.prior(frame.time, frame.inputs, (np.array(carried), last.mean[carried], covariance))


def prior_after_failure(system: System, last: Belief | None, frame: Frame) -> Belief:
    """The mean of `last` with a new, diagonal covariance, or with no `last` the configured prior.

    Either way, a measured state takes the frame's reading.
    """
    if last:
        std, n = np.sqrt(np.abs(last.covariance.diagonal())), system.modelled
        std[:n] = np.maximum(np.minimum(std, _WIDEST_KEPT * system.scale), system.initial_std)[:n]
        mean, covariance = last.mean.copy(), np.diag(std**2)
    else:
        _, mean, covariance, _ = system.prior(frame.time, frame.inputs)
    for channel, reading in zip(system.channels, frame.readings.tolist(), strict=True):
        if channel.name in system.model.states and channel.name not in system.setup.biases:
            i = system.names.index(channel.name)
            if system.low[i] <= reading <= system.high[i]:
                mean[i] = reading
    return Belief(frame.time, mean, covariance)
