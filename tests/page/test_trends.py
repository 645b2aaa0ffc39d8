"""Thinning and the roll-up, against plain NumPy on the whole history."""

import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimators import Estimate
from estimators.system import Quantity
from service.sensing.updates import Row, Update
from service.store import Store
from service.store.recorder import Change
from service.thinning import HIGH, LOW, READING, VALUE, Thinner, series_of

X, Y = Quantity("x", "K", "state"), Quantity("y", "", "output")


def row(time, x, quality="good"):
    value = np.array([x, -x], float)
    return Row(
        Estimate(float(time), value, np.ones(2), value - 2, value + 2), np.array([x + 0.5, math.nan]), quality
    )


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=300), st.floats(0.1, 50), st.integers(1, 40))
def test_thinning_keeps_the_extremes_of_every_slot(values, width, piece):
    rows, thinner = [row(time, x) for time, x in enumerate(values)], Thinner(width, 1.0, 2)
    for start in range(0, len(rows), piece):
        thinner.add(series_of(rows[start : start + piece]))
    time, _, numbers = thinner.result()
    slots = np.arange(len(values)) // width
    assert (np.diff(time) > 0).all()
    for slot in set(slots):
        kept, whole = numbers[time // width == slot, :, 0], np.array(values)[slots == slot]
        assert len(kept) <= 2
        assert (kept[:, VALUE].min(), kept[:, VALUE].max()) == (whole.min(), whole.max())
        assert (kept[:, LOW].min(), kept[:, HIGH].max()) == (whole.min() - 2, whole.max() + 2)


class Stored(Store):
    def write(self, updates, quantities=(X, Y)):
        self.history.declare("s", quantities)
        with self.database.writing() as db:
            db.execute("INSERT OR IGNORE INTO layouts VALUES (?, ?)", self.history._layouts["s"])
            # A few at a time, as the recorder would gather them.
            for start in range(0, len(updates), 5):
                self._write(db, [Change("s", 0, None, update) for update in updates[start : start + 5]])

    def publish(self, rows, quantities=(X, Y)):
        self.write([Update(each, revised=[each]) for each in rows], quantities)

    def read(self, view, width, start=0, end=1e6):
        return self.trends.read("s", view, start, end, [X], Thinner(width, 1.0, 1))


@pytest.fixture
def stored(tmp_path):
    with contextlib.closing(Stored(tmp_path / "trends.db")) as stored:
        yield stored


def peaks(series):
    return set(series.numbers[:, VALUE, 0].tolist()) - {0.0}


@pytest.mark.parametrize("width", [1, 10, 100])
def test_a_peak_of_one_frame_survives_wherever_it_is(stored, width):
    spikes = {11: 5.0, 500: -7.0, 1200: 9.0, 1999: 3.0}
    stored.publish(row(t, spikes.get(t, 0), "bad" if t == 700 else "good") for t in range(2000))
    series = stored.read("published", width, start=10)
    assert peaks(series) == set(spikes.values())
    assert (series.time[0], series.time[-1], series.numbers[:, READING].max()) == (10, 1999, 9.5)
    assert abs(series.time[series.numbers[:, VALUE, 0].argmax()] - 1200) <= 2 * width
    assert 0 < (abs(series.time[series.quality == 2] - 700) <= 2 * width).sum() == (series.quality > 0).sum()
    assert peaks(stored.read("published", width, start=12, end=1199)) == {-7.0}


def test_a_revision_reaches_the_roll_up_and_leaves_the_published_alone(stored):
    stored.publish(row(t, 4 * (t == 300)) for t in range(1000))
    stored.write([Update(revised=[row(t, 6 * (t == 800)) for t in range(250, 1000)])])
    stored.publish(row(t, 0) for t in range(1000, 1200))
    with stored.database.writing() as db:
        db.execute("DELETE FROM history WHERE time < 1100")  # so that only the roll-up can answer
    assert peaks(stored.read("published", 100)) == {4.0}
    assert peaks(stored.read("revised", 100)) == {6.0}


@pytest.mark.parametrize("width", [1, 100])
def test_no_line_crosses_a_gap_or_a_change_of_unit(stored, width):
    stored.publish((row(t, 99) for t in range(300)), (X._replace(unit="degC"), Y))
    stored.publish(row(t, 1) for t in range(300, 530))
    stored.publish((row(t, -2) for t in range(2000, 2500)), (Y, X))
    time, _, numbers = stored.read("revised", width)
    x = numbers[:, VALUE, 0]
    assert np.isnan(x[time < 300]).all()
    assert set(x[(time >= 400) & (time < 530)]) == {1}
    assert np.isnan(x[(time >= 530) & (time < 2000)]).tolist() == [True]
    assert set(x[time >= 2000]) == {2}
