"""The recent past. After a change in it, such as a late lab result, it is run forward again."""

import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from operator import attrgetter, itemgetter
from typing import Any, Generic, Protocol, TypeVar

from estimators.checkpoint import storable
from estimators.frame_log import FrameLog
from estimators.values import Frame

State = TypeVar("State")
Advance = Callable[[State | None, Frame, Sequence[Any]], State]
Step = tuple[Frame, Sequence[Any]]

# Gaps between checkpoints grow with their age, so their number grows with the logarithm of the
# horizon, and a re-run starts at most this share further back than it must.
_GAP_PER_AGE = 0.25
_FRAMES_BETWEEN_TIDYING = 16

_time = attrgetter("time")
_order = attrgetter("time", "id")


class Event(Protocol):
    """Something that happened at its own time, but may be learnt of later, such as a lab result."""

    @property
    def id(self) -> str: ...
    @property
    def time(self) -> float: ...


@storable("Past")
@dataclass
class Past(Generic[State]):
    """All that a timeline knows.

    checkpoints  (time, state), each true to the frames and events as they stand. Nothing before the first
                 can change.
    head         the state at the last frame, which lacks the latest changes until the checkpoints reach it
    untidy       how many checkpoints were added since they were last thinned
    """

    frames: FrameLog = field(default_factory=FrameLog)
    events: list[Any] = field(default_factory=list)
    checkpoints: list[tuple[float, State | None]] = field(default_factory=lambda: [(-math.inf, None)])
    head: State | None = None
    untidy: int = 0

    def copy(self) -> "Past[State]":
        """One that later changes leave alone. The frames and states themselves never change."""
        frames = FrameLog(list(self.frames.blocks), list(self.frames.newest))
        return Past(frames, list(self.events), list(self.checkpoints), self.head)


class Timeline(Generic[State]):
    """`advance(state, frame, events)` must be pure. It gets the events since the frame before, up to and
    including the frame's own time, ordered by time and id; and None as the state before the first frame.

    `on_final` is given the frames and their events once they can no longer change.
    """

    def __init__(
        self,
        advance: Advance[State],
        horizon: float,
        past: Past[State] | None = None,
    ) -> None:
        self._advance = advance
        self.horizon = horizon
        self.past: Past[State] = past or Past()
        self.on_final: Callable[[Iterable[Step]], object] | None = None

    @property
    def head(self) -> State | None:
        return self.past.head

    @property
    def now(self) -> float:
        return last.time if (last := self.past.frames.last) else -math.inf

    @property
    def final_until(self) -> float:
        """Nothing at or before this time can change any more."""
        return self.past.checkpoints[0][0]

    @property
    def settled(self) -> bool:
        """Whether the head has taken in every change."""
        return self.past.checkpoints[-1][0] == self.now

    def reaches(self, time: float) -> bool:
        return time >= self.now - self.horizon and time > self.final_until

    def append(self, frame: Frame) -> State:
        past, before, settled = self.past, self.now, self.settled
        if frame.time <= before:
            raise ValueError(f"the frame at {frame.time} does not follow the one at {before}")
        past.head = head = self._advance(past.head, frame, _between(past.events, before, frame.time))
        past.frames.append(frame)
        if settled:
            self._keep(frame.time, head)
        return head

    def put(self, event: Event) -> None:
        """Add an event, or replace the one with its id."""
        self.remove(event.id)
        self._change_at(event.time)
        insort(self.past.events, event, key=_order)

    def remove(self, event_id: str) -> bool:
        """False if there is no such event, or it can no longer be undone."""
        for index, event in enumerate(self.past.events):
            if event.id == event_id:
                self._change_at(event.time)
                del self.past.events[index]
                return True
        return False

    def fill(self, frames: Iterable[Frame]) -> None:
        """Put frames into the past, in place of any at the same times. Those out of reach are ignored."""
        if reachable := [frame for frame in frames if self.final_until < frame.time <= self.now]:
            self._change_at(min(frame.time for frame in reachable))
            self.past.frames.put(reachable)

    def revise(self) -> Iterator[tuple[Frame, State]]:
        """Run forward from the earliest change. Stop iterating at will: the next call goes on from there."""
        past = self.past
        while not self.settled:
            before, state = past.checkpoints[-1]
            frame = past.frames.following(before)
            state = self._advance(state, frame, _between(past.events, before, frame.time))
            self._keep(frame.time, state)
            if self.settled:
                past.head = state
            yield frame, state

    def _change_at(self, time: float) -> None:
        if time <= self.final_until:
            raise ValueError(f"{time} is before the timeline's reach")
        checkpoints = self.past.checkpoints
        del checkpoints[bisect_left(checkpoints, time, key=itemgetter(0)) :]

    def _keep(self, time: float, state: State) -> None:
        self.past.checkpoints.append((time, state))
        self.past.untidy += 1
        if self.past.untidy >= _FRAMES_BETWEEN_TIDYING:
            self._tidy()

    def _tidy(self) -> None:
        past, now = self.past, self.now
        first = max(0, bisect_left(past.checkpoints, now - self.horizon, key=itemgetter(0)) - 1)
        kept, *later = past.checkpoints[first:]
        if self.on_final:
            self.on_final(
                takewhile(lambda step: step[0].time <= kept[0], steps_after(past, self.final_until))
            )
        past.checkpoints, past.untidy = [kept], 0
        for checkpoint, (following, _) in zip(later, [*later[1:], (math.inf, None)], strict=False):
            if following - past.checkpoints[-1][0] > _GAP_PER_AGE * (now - following):
                past.checkpoints.append(checkpoint)
        past.frames.forget(kept[0])
        del past.events[: bisect_right(past.events, kept[0], key=_time)]


def steps_after(past: Past[Any], time: float) -> Iterator[Step]:
    """Each later frame, with the events that `advance` is given for it."""
    for frame in past.frames.after(time):
        yield frame, _between(past.events, time, frame.time)
        time = frame.time


def _between(events: Sequence[Any], after: float, until: float) -> Sequence[Any]:
    if not events or events[-1].time <= after:
        return ()
    return events[bisect_right(events, after, key=_time) : bisect_right(events, until, key=_time)]
