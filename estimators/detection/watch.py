"""What the detector carries from one frame to the next."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from estimators.assays import Surprise
from estimators.checkpoint import storable
from estimators.detection.glr import Sums
from estimators.detection.noise import BLOCK, Noise
from estimators.values import Array, Belief, Evidence, Frame

# Frames after a start or an outage in which a misfit is put down to a wrong state.
SETTLING = BLOCK


@storable
class Far(NamedTuple):
    """A channel's latest innovation in standard deviations, and how many in a row lay far on that side."""

    size: float
    in_a_row: int
    set_aside: bool


@storable
class Rival(NamedTuple):
    """Where we would be had the readings that were set aside been used."""

    belief: Belief
    sums: Sums | None
    steps: tuple[Evidence, ...]
    misfit: float


@storable
@dataclass(slots=True)
class Watch:
    """The detector's memory after one frame. It is filled in during that frame, and never changed after.

    recent    white innovations by frame and channel: a block that waits to be learned from, and the next
    since     the first frame that a change can be traced back to
    inputs    the last that were known, at the time `known`
    settling  how many frames are left of that; the test does not run meanwhile
    alert     the onset of a change that passes the test, which it has done for `alerted` frames
    misfit    twice the negative log likelihood of all readings so far
    misled    whether the states were found to be far off while settling, at any time in this run
    steps     this frame's; `redone` replaces the last frame's if its spike turned out to be none
    """

    noise: tuple[Noise, ...]
    recent: Array
    frames: int
    since: float
    inputs: Array
    known: float
    settling: int = SETTLING
    sums: Sums | None = None
    surprises: Mapping[str, Surprise] = field(default_factory=dict)
    far: Mapping[int, Far] = field(default_factory=dict)
    misfit: float = 0.0
    misled: bool = False
    alerted: int = 0
    alert: float | None = None
    rival: Rival | None = None
    steps: tuple[Evidence, ...] = ()
    redone: tuple[Evidence, ...] = ()


def start_watch(frame: Frame, last: Watch | None) -> Watch:
    """For a new run of the estimator. What was learned of the noise still holds."""
    channels = len(frame.readings)
    noise, frames = (last.noise, last.frames) if last else ((Noise(),) * channels, 0)
    recent = last.recent if last else np.full((2 * BLOCK, channels), math.nan)
    return Watch(noise, recent, frames, frame.time, frame.inputs, frame.time)
