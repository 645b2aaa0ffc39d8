"""A campaign of batches, as a client of the REST interface sees it."""

import csv
import io
import math

import numpy as np
import pytest

import simulator
from estimators import Frame
from estimators.values import Fault
from service.config.plan import BATCH_SIGNAL
from service.live.frame_builder import FrameBuilder, GapData
from service.offline.recorded import RecordedRun
from service.sensing.entries import LINK_DOWN, Backfill
from service.sensing.laboratory import lab_result
from service.sources.source import Sample
from service.times import iso
from tests.support.product import read_csv
from tests.support.site import SENSOR as TANK
from tests.support.site import START, Served, configure, edit, frames

SENSOR = "/api/v1/sensors/r101"
BATCHES = 'batch = { tag = "nsu=urn:polysense:simulator;s=running" }'


def at(minute):
    return iso(START + 60 * minute)


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    """Batches of 120 min, one every 150 min, up to the middle of the fourth."""
    folder = tmp_path_factory.mktemp("campaign")
    simulator.write_run(simulator.load_scenario("mma_batch/campaign"), folder)
    edit(folder / "config.toml", ":8000", ":0")
    # With uncertain constants and balances, one batch cannot tell `gd` from them.
    edit(folder / "config.toml", "[sensors.r101]\n", "[sensors.r101]\nlearn_noise = false\n")
    with Served(folder / "config.toml") as service:
        files = service.configuration.settings.files
        entries = RecordedRun(
            service.runner.plan, [folder / "plant.csv"], folder / "lab.csv", files
        ).entries()
        service.feed(
            *(e for e in entries if (e.time if isinstance(e, Frame) else e.reported_at) <= START + 30_000)
        )
        service.truth = {row["time"]: row for row in read_csv(folder / "truth.csv")}
        yield service


def rows(service, minute, view="published"):
    return service.http.get(f"{SENSOR}/history", params={"batch": at(minute), "view": view}).json()["rows"]


def test_batches_are_listed_and_history_is_given_by_batch(campaign):
    http, listed = campaign.http, campaign.http.get(f"{SENSOR}/batches").json()
    assert [batch["start"] for batch in listed] == [at(0), at(150), at(300), at(450)]
    assert [batch["end"] for batch in listed] == [at(120), at(270), at(420), None]
    assert http.get(f"{SENSOR}/batches", params={"end": at(200), "limit": 1}).json() == [listed[1]]
    second = rows(campaign, 150)
    assert [(row["time"], row["batch"]) for row in second] == [(at(m), at(150)) for m in range(150, 271)]
    assert rows(campaign, 200) == second
    text = http.get(f"{SENSOR}/history", params={"batch": at(150), "format": "csv"}).text
    assert [line["time"] for line in csv.DictReader(io.StringIO(text))] == [row["time"] for row in second]
    page = http.get(f"{SENSOR}/history", params={"batch": at(150), "limit": 100}).json()
    assert page["rows"] + http.get(page["next"]).json()["rows"] == second
    assert http.get(f"{SENSOR}/history", params={"batch": at(135)}).status_code == 404


def test_states_start_again_and_learned_parameters_carry_over(campaign):
    first, second = ([row["values"] for row in rows(campaign, minute)] for minute in (0, 150))
    assert first[-1]["X"]["value"] > 0.8
    assert second[0]["X"]["value"] < 0.001
    assert first[0]["gd"]["value"] == pytest.approx(1, abs=0.01)
    assert second[0]["gd"]["value"] == pytest.approx(float(campaign.truth[at(150)]["gd"]), abs=0.02)
    assert first[-1]["gd"]["std"] < second[0]["gd"]["std"] < first[0]["gd"]["std"] / 4


def test_the_estimates_follow_the_truth_in_every_batch(campaign):
    for minute in 0, 150, 300:
        late = rows(campaign, minute, "revised")[10:-1]
        errors = [row["values"]["Mw"]["value"] / float(campaign.truth[row["time"]]["Mw"]) - 1 for row in late]
        assert np.abs(errors).max() < 0.05


def test_a_result_that_comes_during_the_next_batch_lands_in_its_own(campaign):
    results = campaign.http.get(f"{SENSOR}/lab", params={"batch": at(0)}).json()
    assert [result["sampled_at"] for result in results] == [at(20), at(50), at(80), at(110)]
    assert results[-1]["reported_at"] > at(150)
    assert {(result["status"], result["batch"]) for result in results} == {("applied", at(0))}
    published, revised = (rows(campaign, 0, view)[-1]["values"]["Mn"] for view in ("published", "revised"))
    assert revised["std"] < published["std"]


def test_a_sample_from_between_batches_is_not_used(campaign):
    body = {"id": "idle", "sampled_at": at(135), "values": {"Mn": 1e5}}
    answer = campaign.http.post(f"{SENSOR}/lab", json=body).json()
    assert (answer["status"], answer["batch"]) == ("too_old", None)


def spans(service):
    return [
        (batch["start"][-3:-1], batch["end"] and batch["end"][-3:-1])
        for batch in service.http.get(f"{TANK}/batches").json()
    ]


def test_history_can_show_that_a_batch_ended_and_another_began_during_an_outage(tmp_path):
    with Served(configure(tmp_path, BATCHES)) as service:
        service.feed(*frames(0, 30))
        assert spans(service) == [("00", None)]
        service.feed(
            Backfill((*frames(10, 20, running=False), *frames(20, 30))), *frames(30, 32, running=False)
        )
        assert spans(service) == [("00", "10"), ("20", "30")]
        assert (len(service.numbers("published")), len(service.numbers())) == (31, 22)
        assert "No batch is running" in service.http.get(f"{TANK}/estimate").json()["reasons"][0]


def test_a_fresh_start_in_the_middle_of_a_batch_is_uncertain_until_the_next(tmp_path):
    with Served(config := configure(tmp_path, BATCHES)) as service:
        service.feed(*frames(0, 5))
    edit(config, "interval", 'fresh_start = "1"\ninterval')
    for entries in frames(5, 8), [*frames(8, 10), *frames(10, 12, running=False), *frames(12, 15)]:
        with Served(config) as service:
            service.feed(*entries)
            stored = [row for _, row in service.store.history.read("tank", "published")]
    assert [row.quality for row in stored] == ["good"] * 5 + ["uncertain"] * 6 + ["good"] * 3
    assert "started afresh during this batch" in stored[9].reasons[0]


def qualities(service, view="revised"):
    return [row.quality for _, row in service.store.history.read("tank", view)]


def switch_unknown(run):
    return [frame._replace(faults=(Fault(BATCH_SIGNAL, LINK_DOWN),)) for frame in run]


def test_a_batch_that_was_joined_late_stays_uncertain_when_it_is_estimated_again(tmp_path):
    with Served(config := configure(tmp_path, BATCHES)) as service:
        service.feed(*frames(0, 5))
    edit(config, "interval", 'fresh_start = "1"\ninterval')
    with Served(config) as service:
        service.feed(*switch_unknown(frames(5, 6, running=False)))
    with Served(config) as service:
        service.feed(*frames(6, 10), *frames(10, 12, running=False), *frames(12, 15))
    with Served(config) as service:
        service.feed(lab_result(service.runner.plan, "late", START + 7, START + 14, {"wall": 304.1}))
        assert qualities(service) == ["good"] * 5 + ["uncertain"] * 5 + ["good"] * 3


def test_a_batch_that_began_in_an_outage_is_uncertain_until_history_shows_when(tmp_path):
    with Served(configure(tmp_path, BATCHES)) as service:
        idle = frames(0, 20, running=False)
        service.feed(*idle[:5], *switch_unknown(idle[5:]), *frames(20, 25))
        assert qualities(service) == ["uncertain"] * 5
        service.feed(Backfill(tuple(idle[5:])))
        assert qualities(service) == ["good"] * 5


def test_the_estimate_goes_back_to_the_end_of_a_batch_that_history_shows(tmp_path):
    with Served(configure(tmp_path, BATCHES)) as service:
        service.feed(*frames(0, 30), Backfill(tuple(frames(10, 30, running=False))))
        estimate = service.runner.current.estimate
        assert (estimate.time, *estimate.value, *estimate.std) == service.numbers()[-1]
        assert estimate.time == START + 10


def reconnect(service, second, running):
    """With no history, and then three seconds more in which a batch is running."""
    builder = FrameBuilder(service.runner, "dcs")

    def samples(time, switch):
        values = zip(("power", "T", "running"), (1.0, 304.0, switch), strict=True)
        return [Sample(f"nsu=urn:polysense:simulator;s={tag}", time, value, time) for tag, value in values]

    builder.resume(GapData.of([], samples(START + second, running), [], START + second, 0.0, False))
    for time in START + second + np.arange(1.0, 4.0):
        for sample in samples(float(time), 1.0):
            builder.put(sample)
        builder.advance(time)
    service.feed(*frames(0, 1))


def test_a_switch_that_is_bad_on_reconnecting_does_not_end_the_batch(tmp_path):
    with Served(configure(tmp_path, BATCHES)) as service:
        service.feed(*frames(0, 10))
        reconnect(service, 15, running=math.nan)
        assert service.runner.time == START + 18
        assert spans(service) == [("00", None)]


def test_a_batch_that_began_while_the_service_was_stopped_is_uncertain(tmp_path):
    with Served(configure(tmp_path, BATCHES)) as service:
        service.feed(*frames(0, 10, running=False))
        reconnect(service, 50, running=1.0)
        assert qualities(service) == ["uncertain"] * 4
        assert "may have begun up to 41 s" in service.runner.current.reasons[0]


def test_a_batch_that_is_running_when_a_new_sensor_first_connects_is_uncertain(tmp_path):
    with Served(configure(tmp_path, BATCHES)) as service:
        reconnect(service, 50, running=1.0)
        service.feed(*frames(54, 56, running=False), *frames(56, 58))
        assert qualities(service) == ["uncertain"] * 5 + ["good"] * 2


@pytest.mark.parametrize(("more", "second"), [("", "uncertain"), (', min_pause = "0 s"', "good")])
def test_a_batch_that_follows_a_single_idle_frame_may_be_the_same_one(tmp_path, more, second):
    with Served(configure(tmp_path, BATCHES.replace(" }", f"{more} }}"))) as service:
        service.feed(*frames(0, 5), *frames(5, 6, running=False), *frames(6, 9))
        assert qualities(service) == ["good"] * 6 + [second] * 3
