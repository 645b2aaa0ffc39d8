"""What the live feed knows of a plant: a source, and what that hands on. It names no protocol."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol


@dataclass(frozen=True, slots=True)
class Sample:
    """One value of one tag. Times are epoch seconds on the plant's clock."""

    tag: str
    time: float
    """When the value arose: for a lab result, when the sample was taken."""
    value: float
    """NaN when unusable."""
    reported: float
    """When the plant made it known."""
    fault: str = ""
    """Why it is unusable."""
    stamp: float | None = None
    """The source timestamp as sent, with no correction: the same whenever the value is sent again."""
    dated: bool = False
    """Whether `time` comes from that timestamp, and not from the server's or from the time of arrival."""
    ahead: float = 0.0
    """The seconds by which that timestamp lay in the future, if it was rejected for that."""
    received: float | None = None
    """When it reached us."""
    text: str | None = None
    """What the tag holds, if that is text or has a name."""
    moment: float | None = None
    """What the tag holds, in epoch seconds, if that can be a date and time."""
    withheld: bool = False
    """Whether there is a value that is not marked bad, but that we cannot use: text, or an uncertain one."""


class Listener(Protocol):
    """Receives what a source delivers. It is called on the event loop, so it must be quick."""

    def on_sample(self, sample: Sample) -> None: ...

    def on_beat(self, time: float) -> None:
        """A heartbeat: all values up to this plant time have been delivered, so the others hold."""


@dataclass(frozen=True, slots=True)
class TagStatus:
    ok: bool
    reason: str
    value: float | None
    time: float | None


@dataclass(frozen=True, slots=True)
class LinkStatus:
    connected: bool
    reason: str
    """Why the link is down, or what is amiss while it is up."""
    reconnects: int
    clock_offset: float | None
    """Seconds by which the server's clock is ahead of ours."""
    dropped: int
    """Times that values were lost, to a full queue on the server or a missing message."""
    failed_writes: int
    service_level: int | None
    """What the server last said of its own health, from 0 to 255."""
    certificate_expiry: float | None
    """When the first of our certificate and the server's runs out."""
    tags: Mapping[str, TagStatus]
    servers: int
    """How many of the plant's servers are connected and have data."""
    failovers: int = 0


class Source(Protocol):
    """One plant, by whatever protocol. It opens each connection with the present value of every tag.

    `now`, `watermark`, `status` and the properties may be read from any thread.
    """

    @property
    def name(self) -> str: ...

    @property
    def clock_tag(self) -> str | None:
        """The tag that holds the plant's time. With none, that is the wall clock's."""

    @property
    def connection(self) -> object | None:
        """The same object for as long as no value has been missed, and None while it is down."""

    @property
    def connected(self) -> bool: ...

    @property
    def tried(self) -> bool:
        """Whether the first attempt to connect is over."""

    @property
    def reason(self) -> str:
        """Why it is down, or what stops the estimates while it is up."""

    @property
    def degradation(self) -> str:
        """What the plant reports, if it says that some of its values may be old."""

    @property
    def periods(self) -> Mapping[str, float]:
        """The plant's sampling period for each tag, in seconds, if known. It is replaced, never changed."""

    @property
    def behind(self) -> float:
        """By how much the plant's clock has stepped back from the watermark, or 0."""

    @property
    def no_data_until(self) -> float:
        """When the plant last said that it had no data. Its history up to then may hold frozen values."""

    async def run(self) -> None:
        """Connects, and reconnects, until cancelled. After a failure it may be called again."""

    def now(self) -> float | None: ...

    def watermark(self) -> float | None:
        """The time up to which all values should have arrived. It never goes backwards."""

    def status(self) -> LinkStatus: ...

    async def history(self, tags: Collection[str], start: float, end: float) -> list[Sample] | None:
        """In order of time, with the values that held at `start`. None if none of `tags` has a history.

        Raises ConnectionError if the source is down, or fails meanwhile.
        """


class Demand(NamedTuple):
    """What a plant's sensors need.

    `named` are the tags whose states are compared by name. `interval` is the fastest sensor's, in seconds.
    """

    tags: Collection[str]
    named: Collection[str]
    interval: float
