"""Decides at which time a value counts, and whether it is new, where value and timestamp may disagree.

A tag that is read every interval tells of now, so its timestamp is checked against its arrival. A lab tag
or a slow analyser tells of a sample that may be hours old, so its timestamp is checked against the last.
"""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

from service.live.irregularities import Irregularities
from service.sources.source import Sample
from service.times import span

_AT_ONCE_SECONDS = 1.0
_JITTER_SECONDS = 3.0
SLOWEST_SCAN = 60.0
_LEAST_LAG, _LAGS_IN_A_ROW = 5.0, 3
_ZONE_STEP, _FURTHEST_ZONE = 1800.0, 14 * 3600.0


def is_zone_offset(seconds: float, tolerance: float = _LEAST_LAG) -> bool:
    whole = _ZONE_STEP * round(seconds / _ZONE_STEP)
    return 0 < abs(whole) <= _FURTHEST_ZONE and abs(seconds - whole) <= tolerance


def lag_allowed(interval: float, period: float) -> float:
    """How long after its timestamp a continuous tag's value may arrive. `period` is the server's scan."""
    return max(2 * interval, _LEAST_LAG) + period


def is_restamped(before: Sample, sample: Sample, period: float = 0.0) -> bool:
    """Whether a scan has stamped the same value again: its timestamp has moved as far as its arrival."""
    lag, earlier_lag = sample.reported - sample.time, before.reported - before.time
    return sample.value == before.value and abs(lag - earlier_lag) < _JITTER_SECONDS + period


class ContinuousStamps:
    """For one input, held measurement or batch condition."""

    def __init__(self, name: str, interval: float, notes: Irregularities) -> None:
        self._name, self._interval, self._notes = name, interval, notes
        self._before: Sample | None = None
        self._lagging = 0

    def reconnected(self) -> None:
        self._before = None

    def time_of(self, sample: Sample, beat: float, period: float) -> float:
        """The time at which the value counts. The source has sent everything up to `beat`."""
        before, self._before = self._before, sample
        # The first value of a connection is the one that holds, however old.
        if before is None or (sample.fault and sample.text is None):
            return sample.time
        lag, notes = beat - sample.time, self._notes
        if sample.ahead:
            notes.count(self._name, "stamp_ahead", f"by {span(round(sample.ahead))}")
        elif sample.dated and sample.stamp == before.stamp and not before.fault:
            if sample.value != before.value:
                notes.count(self._name, "stamp_still")
            return sample.reported
        elif lag > lag_allowed(self._interval, period):
            local = is_zone_offset(lag, _LEAST_LAG + period)
            notes.count(self._name, "stamp_local" if local else "stamp_behind", f"by {span(round(lag))}")
            # It may be a slow clock, and harmless, or a gateway that passes on old values.
            self._lagging += not local
            if self._lagging == _LAGS_IN_A_ROW:
                detail = (
                    f"are {span(round(lag))} behind, so its values may be older than they are taken to be"
                )
                notes.flag("doubtful_stamps", self._name, detail)
            return sample.reported
        self._lagging = 0
        notes.clear("doubtful_stamps", self._name)
        return sample.time


class Verdict(NamedTuple):
    """A `correction` replaces what was said of its time. A `retraction` takes back an earlier verdict."""

    kind: Literal["new", "correction", "retraction"]
    sample: Sample


class ResultStamps:
    """For one lab tag, or with `lab` false one slow analyser.

    reach  max_lab_delay, in seconds
    exact  whether all timestamps are those of the samples, as a simulator's are, and never of a scan
    """

    def __init__(self, name: str, lab: bool, reach: float, exact: bool, notes: Irregularities) -> None:
        self._name, self._lab, self._reach, self._exact, self._notes = name, lab, reach, exact, notes
        self._before: Sample | None = None
        self._just_connected = True
        # The last result, until its timestamp is known not to be a scan's, and whether it came on connecting.
        self._provisional: tuple[Sample, bool] | None = None
        self._scanned = False
        self._corrections_allowed = 0

    def reconnected(self) -> None:
        self._just_connected = True

    def know(self, sample: Sample) -> None:
        """Notes a result from the history, so that it is not taken as new when it comes live."""
        if self._before is None or sample.time > self._before.time:
            self._before, self._provisional = sample, None

    def judge(self, sample: Sample, period: float) -> list[Verdict]:
        """Empty for a repeat. `period` is how often the server scans the tag, in seconds."""
        first, self._just_connected = self._just_connected, False
        if not math.isfinite(sample.value):
            return []
        # A gateway may pass on the controller's timestamp as its own.
        if (
            not (first or self._exact)
            and sample.received
            and sample.reported - sample.time < _AT_ONCE_SECONDS
        ):
            late = sample.received - sample.reported > _JITTER_SECONDS + period
            sample = replace(sample, reported=sample.received) if late else sample
        before, self._before = self._before, sample
        # What a server stamps as we connect says nothing of when the sample was drawn.
        at_once = self._lab and not self._exact and sample.reported - sample.time < _AT_ONCE_SECONDS
        if before is None:
            fresh = sample.received is None or sample.received - sample.time < _JITTER_SECONDS
            return [] if first and at_once and fresh else self._new(sample, first)
        same_stamp = sample.stamp is not None and sample.stamp == before.stamp
        if sample.value != before.value:
            if same_stamp and sample.dated:
                return self._changed_in_place(sample)
            self._corrections_allowed = 1
            return self._new(replace(sample, stamp=None) if same_stamp else sample, first)
        if same_stamp or (self._exact and not self._lab):
            return []
        if not self._exact and (at_once or is_restamped(before, sample, period)):
            return self._restamped(before, sample)
        return self._new(sample, first) if self._lab else []

    def _new(self, sample: Sample, first: bool) -> list[Verdict]:
        scanned, self._scanned, lag = self._scanned, False, sample.reported - sample.time
        self._provisional = None if scanned and not first else (sample, first)
        self._notes.clear("doubtful_stamps", self._name)
        if scanned and lag > SLOWEST_SCAN:
            self._notes.count(self._name, "stamp_behind", f"by {span(round(lag))}")
            sample = replace(sample, time=sample.reported)
        elif sample.ahead:
            self._notes.count(self._name, "stamp_ahead", f"by {span(round(sample.ahead))}")
            if not scanned:
                self._doubt(sample, "lie in the future, so the time of its sample is not known")
        elif lag > self._reach and not first:
            self._notes.count(self._name, "too_old", f"by {span(round(lag))}")
            self._doubt(sample, "are further back than max_lab_delay, so its last value is not used")
        return [Verdict("new", sample)]

    def _changed_in_place(self, sample: Sample) -> list[Verdict]:
        """A new value with the old timestamp. The first is a correction; more mean a stuck timestamp."""
        self._provisional, within_reach = None, sample.reported - sample.time <= self._reach
        if self._corrections_allowed and within_reach:
            self._corrections_allowed -= 1
            self._notes.count(self._name, "corrected")
            return [Verdict("correction", sample)]
        self._notes.count(self._name, "stamp_still")
        if self._lab and within_reach:
            self._doubt(sample, "stand still, so each new value is taken to correct the last")
            return [Verdict("correction", sample)]
        self._doubt(sample, "stand still, so each new value counts on arrival")
        return [Verdict("new", _on_arrival(sample))]

    def _restamped(self, before: Sample, sample: Sample) -> list[Verdict]:
        self._notes.count(self._name, "restamped")
        if abs(sample.reported - before.reported) > SLOWEST_SCAN:
            return []
        # The timestamps are those of a scan, which the last result was not yet known to have.
        self._scanned, provisional, self._provisional = True, self._provisional, None
        self._notes.clear("doubtful_stamps", self._name)
        if provisional is None:
            return []
        result, first = provisional
        if first and self._lab:
            return [Verdict("retraction", result)]
        if result.reported - result.time > SLOWEST_SCAN:
            return [Verdict("retraction", result), Verdict("new", _on_arrival(result))]
        return []

    def _doubt(self, sample: Sample, detail: str) -> None:
        self._notes.flag("doubtful_stamps", self._name, detail, sample.reported + self._reach)


def _on_arrival(sample: Sample) -> Sample:
    return replace(sample, time=sample.reported, stamp=None)
