"""History is stored in less room than it is read in, and reads back bit for bit."""

import contextlib
import math
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from estimators import Estimate
from estimators.estimator import Z_95
from estimators.system import Quantity
from service.sensing.updates import Alarm, Row, Update
from service.store import Store
from service.store.journal import Snapshot
from service.store.packing import differences, pack, unpack
from service.store.recorder import Change
from service.store.views import VIEWS, select

ANY_BITS = st.integers(0, 2**64 - 1).map(lambda bits: np.array(bits, np.uint64).view(float)[()])
NUMBER = st.floats() | ANY_BITS


@st.composite
def column(draw):
    value, std = draw(NUMBER), draw(NUMBER)
    with np.errstate(all="ignore"):
        usual = value - Z_95 * std, value + Z_95 * std, math.nan
    return [value, std, *(draw(st.just(each) | NUMBER) for each in usual)]


@seed(0)
@settings(max_examples=60, deadline=None)
@given(st.data(), st.sampled_from([1, 2, 3, 8, 15, 16]))
def test_any_numbers_come_back_bit_for_bit_beside_rows_of_format_1(data, n):
    rows = data.draw(st.lists(st.lists(column(), min_size=n, max_size=n), min_size=1, max_size=3))
    tables = np.array(rows).transpose(0, 2, 1)
    old = [data.draw(st.booleans()) for _ in rows]
    stored = [
        table.tobytes() if is_old else new
        for table, new, is_old in zip(tables, pack(tables), old, strict=True)
    ]
    assert unpack(stored).tobytes() == tables.tobytes()


@given(st.lists(st.tuples(*[st.lists(ANY_BITS, min_size=10, max_size=10)] * 2, st.booleans()), min_size=1))
def test_a_revision_gives_the_new_numbers_bit_for_bit(rows):
    old, new = (np.array([each[i] for each in rows]).reshape(-1, 5, 2) for i in (0, 1))
    new[:, 1] = old[:, 1]
    before, after = ([table.tobytes() for table in tables] for tables in (old, new))
    revised = np.array([each[2] for each in rows])
    revisions = [
        each if wanted else None for each, wanted in zip(differences(before, after), revised, strict=True)
    ]
    assert unpack(before, revisions).tobytes() == np.where(revised[:, None, None], new, old).tobytes()


def row(time, x, batch=None):
    value, std = np.full(10, float(x)), np.full(10, 0.3)
    readings = np.array([x, x, *[math.nan] * 8])
    return Row(
        Estimate(float(time), value, std, value - Z_95 * std, value + Z_95 * std), readings, batch=batch
    )


def opened(path):
    store = Store(path)
    store.history.declare("s", [Quantity(f"x{i}", "", "state") for i in range(10)])
    store.recorder.put(Change("s", 0, None, Update(), snapshot=Snapshot(0, "", b"", {})))
    store.recorder.settle()
    return contextlib.closing(store)


def write(store, updates):
    with store.database.writing() as db:
        store.history.write(db, [Change("s", 0, None, update) for update in updates])


def values(store, view, **options):
    return [(r.estimate.time, r.estimate.value[0]) for _, r in store.history.read("s", view, **options)]


def test_a_row_that_was_never_revised_is_stored_once_and_small(tmp_path):
    with opened(tmp_path / "db") as store:
        write(store, [Update(each, revised=[each]) for each in (row(t, t / 7) for t in range(5))])
        with store.database.reading() as db:
            assert db.execute("SELECT count(*), max(length(numbers)) FROM history").fetchone() == (5, 182)
        assert values(store, "published") == values(store, "revised") == [(t, t / 7) for t in range(5)]


def test_revised_numbers_share_the_published_row(tmp_path):
    with opened(tmp_path / "db") as store:
        write(store, [Update(each, revised=[each]) for each in (row(t, 1 / 7) for t in range(5))])
        for x in 1 / 6, 1 / 5:
            write(store, [Update(revised=[row(t, x) for t in range(5)])])
        with store.database.reading() as db:
            assert db.execute("SELECT count(*) FROM history").fetchone() == (5,)
        assert values(store, "published") == [(t, 1 / 7) for t in range(5)]
        assert values(store, "revised") == [(t, 1 / 5) for t in range(5)]


def test_the_alarms_of_a_removed_sensor_end_at_its_last_row(tmp_path):
    with opened(tmp_path / "db") as store:
        write(store, [Update(each, revised=[each]) for each in (row(t, 0) for t in range(5))])
        with store.database.writing() as db:
            store.alarms.write(db, Alarm("a", "s", "limit", "x0", 1.0, 1.0, "It is high."))
        store.alarms.clear_all_but([])
        assert store.alarms.find("a").cleared_at == 4


STEP = st.tuples(st.sampled_from(["publish", "publish", "revise", "doubt", "void"]), st.integers(0, 7))
TRANSACTION = st.tuples(st.sampled_from(["", "restart", "failure"]), st.lists(STEP, max_size=4))


@seed(0)
@settings(max_examples=60, deadline=None)
@given(st.lists(TRANSACTION, max_size=8))
def test_both_views_are_as_if_each_had_rows_of_its_own(transactions):
    expected, x = {"published": {}, "revised": {}}, 0
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        store = stack.enter_context(opened(Path(folder, "db")))
        for before, steps in transactions:
            updates = []
            for action, time in steps:
                new = row(time, x := x + 1)._replace(quality="bad" if action == "doubt" else "good")
                if action == "void":
                    updates.append(Update(void=[float(time)]))
                    expected["revised"].pop(time, None)
                    continue
                updates.append(Update(new if action == "publish" else None, revised=[new]))
                expected["revised"][time] = x
                if action == "publish":
                    expected["published"].setdefault(time, x)
            if before == "restart":
                stack.close()
                store = stack.enter_context(opened(Path(folder, "db")))
            elif before == "failure":
                with contextlib.suppress(ZeroDivisionError), store.database.writing() as db:
                    store.history.write(db, [Change("s", 0, None, update) for update in updates])
                    raise ZeroDivisionError
            write(store, updates)
            for view, rows in expected.items():
                assert values(store, view) == sorted(rows.items())
                assert values(store, view, limit=2, newest_first=True) == sorted(rows.items())[::-1][:2]


def test_a_batch_ends_at_its_last_row_whether_that_was_revised_or_not(tmp_path):
    with opened(tmp_path / "db") as store:
        rows = [row(t, 0, batch=t // 10 * 10) for t in (0, 1, 2, 10, 11, 12, 20, 21, 22)]
        write(store, [Update(each, revised=[each]) for each in rows])
        write(store, [Update(revised=[row(12, 1, batch=10)], void=[22.0])])
        assert store.history.batches("s") == [(0, 2), (10, 12), (20, 21)]


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("newest_first", [False, True])
def test_a_page_of_history_is_read_without_sorting_the_rest(tmp_path, view, newest_first):
    query = select("time, numbers", view, "time BETWEEN ?2 AND ?3", newest_first)
    with opened(tmp_path / "db") as store, store.database.reading() as db:
        plan = str(db.execute(f"EXPLAIN QUERY PLAN {query} LIMIT 1", ("s", 0, 1)).fetchall())
    assert "TEMP B-TREE" not in plan
    assert "SCAN" not in plan
