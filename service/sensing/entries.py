"""What a sensor is told. These are the lines of its journal: the same entries give the same results."""

from collections.abc import Mapping
from typing import NamedTuple

from estimators import Frame
from estimators.checkpoint import storable

# The reason given for every tag's fault while its plant cannot be reached.
LINK_DOWN = "the link to the plant is down"


@storable("LabResult")
class LabResult(NamedTuple):
    """`entered` is in the configured units, and `values` is the same in the model's.

    `below` names the assays whose number is a detection limit that the result lies below.
    """

    id: str
    sampled_at: float
    reported_at: float
    entered: Mapping[str, float]
    values: Mapping[str, float]
    below: tuple[str, ...] = ()
    note: str = ""


@storable("Withdrawal")
class Withdrawal(NamedTuple):
    id: str


@storable("Acceptance")
class Acceptance(NamedTuple):
    """An operator vouches for a suspect lab result."""

    id: str


@storable("Backfill")
class Backfill(NamedTuple):
    """Frames from the plant's history, for a time when data were missing. It may go past the last frame."""

    frames: tuple[Frame, ...]


@storable("LinkChange")
class LinkChange(NamedTuple):
    """`fault` says why the link to `plant` is down, and is empty once it is back."""

    time: float
    plant: str
    fault: str = ""


@storable("WriteChange")
class WriteChange(NamedTuple):
    """`fault` says why estimates are not reaching the plant, and is empty once they are."""

    time: float
    fault: str = ""


@storable("LateReading")
class LateReading(NamedTuple):
    """A measurement, in the model's unit, that came after the frame of its time. NaN takes one back."""

    time: float
    name: str
    value: float


# A flag's code, subject and detail.
SourceFlag = tuple[str, str, str]


@storable("SourceDoubts", flags="doubts")
class SourceFlags(NamedTuple):
    """The flags that the source of the data calls for, in the frames after `time`. They replace the last."""

    time: float
    flags: tuple[SourceFlag, ...]


Entry = (
    Frame
    | LabResult
    | Withdrawal
    | Acceptance
    | Backfill
    | LinkChange
    | WriteChange
    | LateReading
    | SourceFlags
)
