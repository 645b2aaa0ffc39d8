"""The page, /docs and the report in Chromium. One demo serves all, and the last test stops it."""

import contextlib
import os
import re
import signal
from datetime import datetime, timedelta, timezone

import pytest
from playwright.sync_api import expect, sync_playwright

import simulator
from service.sensing.laboratory import lab_result
from service.sensing.updates import Alarm
from service.store.journal import Request
from tests.support.product import Running, read_csv, required_tool, wait_for
from tests.support.site import START, Served, configure, frames, lab

SENSOR = "/api/v1/sensors/r101"
MARKUP = '<img src=x onerror="document.title=1"><a href="x">7</a></script>'
KOLKATA = timezone(timedelta(hours=5, minutes=30))
ORDER_OF_ALARMS = """async () => {
  const alarm = (id, raised_at, cleared_at, acknowledged_at) =>
    ({ id, kind: "limit", onset: 0, raised_at, cleared_at, acknowledged_at });
  const [rows] = (await import("./static/parts.js")).alarmList([
    alarm("cleared", 3, 4, null), alarm("active, acknowledged", 2, null, 5), alarm("active", 1, null, null),
  ]);
  return rows.map((row) => row.dataset.key);
}"""

expect.set_options(timeout=90_000)


@pytest.fixture(scope="module")
def browser():
    chromium = required_tool("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture(scope="module")
def demo(browser):
    with Running("demo", "--port", 0, "--speed", 300) as running:
        running.said("lab result 'Mn@.*' is applied")
        yield running


@pytest.fixture(scope="module")
def http(demo):
    with demo.client() as client:
        yield client


@contextlib.contextmanager
def visit(browser, url, tolerated="^$", **options):
    """Fails on an error in the console, a breach of the security policy included, or an outside request."""
    context = browser.new_context(timezone_id="Asia/Kolkata", **options)
    context.set_default_timeout(90_000)
    page, complaints, requests = context.new_page(), [], []
    page.on("console", lambda message: message.type == "error" and complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    try:
        page.goto(url)
        yield page
    finally:
        context.close()
    assert [text for text in complaints if not re.search(tolerated, text)] == []
    assert [each for each in requests if not each.startswith((url.removesuffix("/docs"), "data:"))] == []


def trace(page, variable, name):
    plot = page.locator(f'#charts [data-variable="{variable}"] .plot')
    return plot.evaluate("(plot, name) => plot.data?.find((trace) => trace.name === name) ?? {}", name)


def enter_result(page, sampled_at, value, sample="", note=""):
    page.get_by_label("Mn in kg/kmol").fill(value)
    page.get_by_label("Sampled at").fill(sampled_at.strftime("%Y-%m-%dT%H:%M:%S").removesuffix(":00"))
    page.get_by_label("Sample id").fill(sample)
    page.get_by_label("Note").fill(note)
    page.get_by_label("Note").press("Enter")


def test_an_operator_watches_enters_a_result_and_acknowledges_an_alarm(browser, http):
    with visit(browser, str(http.base_url), "status of 422") as page:
        for name in "X", "T", "T_j", "m_fm", "m_U":
            page.get_by_role("button", name=f"Trend {name}", exact=True).press("Space")
        expect(page.locator("#charts figure")).to_have_count(2)
        value = page.locator('.tile[data-key="Mn"] .value')
        expect(value).to_have_text(re.compile(r"^\d\d\s\d\d\d$"))
        expect(value).not_to_have_text(value.inner_text())
        expect(page.locator("#tags")).to_contain_text("R101.TI101.PV")
        expect(page.locator("#shares")).to_contain_text("of the variance of Mn")
        page.get_by_label("Variable of the error budget").select_option("X")
        expect(page.locator("#shares")).to_contain_text("of the variance of X")
        expect(page.locator("#noise li").first).to_contain_text(re.compile(r"\d$"))

        # The chart is stopped half an hour back, so that the sample stays in view however slow this runs.
        wait_for(lambda: len(trace(page, "Mn", "Revised").get("x", [])) > 90)
        page.get_by_role("button", name="1 h").click()
        page.get_by_role("button", name="Earlier").click()
        expect(page.locator("#trend-note")).to_contain_text("stand still")
        sampled_at = datetime.fromisoformat(trace(page, "Mn", "Revised")["x"][-4]).replace(tzinfo=KOLKATA)
        query = {"view": "smoothed", "start": sampled_at.isoformat(), "limit": 1}
        mn = http.get(f"{SENSOR}/history", params=query).json()["rows"][0]["values"]["Mn"]["value"]

        def drawn(name):
            """The value at the sampling time. Times in a chart are those of the browser's zone."""
            line = trace(page, "Mn", name)
            points = dict(zip(line.get("x", []), line.get("y", []), strict=True))
            return points.get(sampled_at.strftime("%Y-%m-%dT%H:%M:%S.000"))

        assert wait_for(lambda: drawn("Revised")) == pytest.approx(mn, rel=0.02)
        published = drawn("Published")
        page.get_by_text("Enter a result").press("Enter")
        enter_result(page, sampled_at, f"{mn * 1.04:.0f}", MARKUP, "<b>bold</b>")
        result = page.locator("#lab-record li", has_text=f"{MARKUP} · <b>bold</b>")
        expect(result).to_contain_text("Applied")
        wait_for(lambda: drawn("Lab") and drawn("Revised") > mn * 1.001)
        assert (drawn("Published"), drawn("Lab")) == (published, round(mn * 1.04))
        assert "&lt;img" in "".join(trace(page, "Mn", "Lab")["text"])
        assert page.locator("img, main a[href=x]").count() == 0

        result.get_by_role("button", name="Withdraw").click()
        page.get_by_role("dialog").get_by_role("button", name="Withdraw").click()
        expect(result).to_contain_text("Withdrawn")

        page.get_by_text("Upload a file").click()
        for column, said in ("<i>", "Not done: <b>.csv: no column for Mn"), ("Mn", "1 new, 0 known"):
            content = f"id,sampled_at,{column}\nfiled,{sampled_at.isoformat()},{mn}".encode()
            file = {"name": "<b>.csv", "mimeType": "text/csv", "buffer": content}
            page.locator("input[type=file]").set_input_files(file)
            page.get_by_role("button", name="Upload file").click()
            expect(page.locator("#lab-outcome")).to_contain_text(said)
        expect(page.locator('#lab-record li[data-key="filed"]')).to_contain_text("Applied")

        enter_result(page, sampled_at + timedelta(minutes=1), f"{mn * 1.5:.0f}", "far off")
        suspect = page.locator("#lab-record li", has_text="far off")
        expect(suspect).to_contain_text("Suspect")
        expect(suspect).to_contain_text("held back")
        # The reply does not wait for a long re-run.
        expect(page.locator("#lab-outcome")).to_contain_text(re.compile("held back|is pending"))

        alarm = page.locator("#sensor-alarms .alarm-row", has_text="m_I").first
        alarm_id = alarm.get_attribute("data-key")
        page.locator(f'#sensor-alarms [data-acknowledge="{alarm_id}"]').press("Enter")
        wait_for(lambda: {a["id"]: a["acknowledged_at"] for a in http.get("/api/v1/alarms").json()}[alarm_id])
        expect(page.locator(f'#sensor-alarms [data-acknowledge="{alarm_id}"]')).to_have_count(0)
        page.get_by_role("button", name="24 h").click()
        page.get_by_role("button", name="Follow").click()
        wait_for(lambda: trace(page, "m_I", "Alarm")["x"])

        suspect.get_by_role("button", name="Accept").click()
        page.get_by_role("dialog").get_by_role("button", name="Accept").click()
        expect(suspect).to_contain_text("Applied")

        listed = page.evaluate(ORDER_OF_ALARMS)
        assert listed == ["active", "active, acknowledged", "cleared"]

        # Two sensors may have results with the same id, so a question must not outlast its sensor.
        suspect.get_by_role("button", name="Withdraw").click()
        page.evaluate("location.hash = '#/'")
        expect(page.locator("#question")).to_be_hidden()


def test_an_alarms_causes_and_advice_and_the_labs_record_fit_a_phone(browser, tmp_path):
    alarm = Alarm("a", "tank", "sensor_bias", "power", START, START, "It reads high.")
    alarm = alarm._replace(causes=(("power", 0.7), (MARKUP, 0.3)), advice=f"Check {MARKUP}.")
    with Served(configure(tmp_path)) as service:
        service.feed(*frames(0, 20))
        for body in lab("a", 5), lab("wild", 10, 350):
            service.http.post("/api/v1/sensors/tank/lab", json=body).raise_for_status()
        with service.store.database.writing() as db:
            service.store.alarms.write(db, alarm)
        with visit(browser, str(service.http.base_url), viewport={"width": 360, "height": 740}) as page:
            row = page.locator("#sensor-alarms .alarm-row")
            expect(row).to_contain_text(f"Likely cause: power 70 %, {MARKUP} 30 %")
            expect(row).to_contain_text(f"Check {MARKUP}.")
            expect(page.locator("#score tbody tr").first.locator("td").nth(1)).to_have_text("1")
            expect(page.locator("#score")).to_contain_text("Left out: 1 suspect.")
            assert page.locator("img").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_chosen_batch_stays_in_view_as_it_outlasts_the_earlier_ones(browser, tmp_path):
    with Served(configure(tmp_path, 'batch = { tag = "nsu=urn:polysense:simulator;s=running" }')) as service:
        service.feed(*frames(0, 20), *frames(20, 25, running=False), *frames(25, 35))
        with visit(browser, str(service.http.base_url), viewport={"width": 360, "height": 740}) as page:
            page.get_by_label("Batch", exact=True).select_option(str(round(START + 25)))
            assert len(wait_for(lambda: trace(page, "T", "Earlier"))["x"]) == 21
            service.feed(*frames(35, 65))
            wait_for(lambda: len(trace(page, "T", "Revised")["x"]) == 40)
            assert page.evaluate("document.documentElement.scrollWidth") <= 360
            page.get_by_role("button", name="10 min").click()
            expect(page.get_by_label("Batch", exact=True)).to_have_value("")
            wait_for(lambda: not trace(page, "T", "Earlier"))


def test_both_pages_tell_the_live_sensors_score_from_its_shadows(browser, tmp_path):
    more = """[sensors.trial]
        shadow_of = "tank"
        states.wall = { initial = 330, std = 0.01 }
        alarms.enabled = false"""
    with Served(configure(tmp_path, more)) as service:
        runners = service.site.runners
        for second in 2, 4:
            for service.runner in runners.values():
                service.feed(*frames(second - 2, second + 1))
            result = lab_result(
                service.runner.plan, str(second), START + second - 1, START + second, {"wall": 304}
            )
            runners["tank"].submit(Request(result)).result()
        with visit(browser, str(service.http.base_url)) as page:
            for name in "tank", "trial":
                page.evaluate(f"location.hash = '#/sensors/{name}'")
                expect(page.locator("#sensor h1")).to_have_text(name)
                rows = (page.locator("#score tr", has_text=which) for which in ("Live", "Shadow"))
                live, shadow = (float(row.locator("td").nth(3).inner_text()) for row in rows)
                assert live < 0.5 < shadow
            expect(page.locator("#shadow")).to_contain_text("This is a shadow of tank")


def test_the_routes_are_documented_offline(browser, http):
    with visit(browser, f"{http.base_url}/docs") as page:
        expect(page.get_by_text("Enter Result")).to_be_visible()
    assert "script-src 'self';" in http.get("/").headers["content-security-policy"]
    assert http.get("/static/..%2Fassets.py").status_code == 404
    years = {"start": "1990-01-01T00:00:00Z", "end": "2090-01-01T00:00:00Z"}
    assert "Choose a shorter time" in http.get("/page/sensors/r101/trend", params=years).json()["detail"]


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot pause another process")
def test_a_service_that_hangs_or_stops_leaves_no_number_on_show(browser, demo, http):
    with visit(browser, str(http.base_url), "ERR_CONNECTION|ERR_EMPTY") as page:
        page.get_by_role("link", name="All sensors").click()
        values = page.locator(".card .value")
        for interrupt in lambda: demo.process.send_signal(signal.SIGSTOP), demo.stop:
            expect(values.first).to_have_text(re.compile(r"\d"))
            interrupt()
            expect(page.get_by_role("alert")).to_contain_text("Nothing on this page is live", timeout=15_000)
            assert (set(values.all_inner_texts()), page.title()[:8]) == ({"—"}, "NOT LIVE")
            demo.process.send_signal(signal.SIGCONT)


def test_on_a_tablet_with_tokens_until_the_plant_goes(browser, tmp_path):
    tokens, scenario = {"WRITE": "a-token-for-writing", "READ": "a-token-for-reading"}, "styrene_cstr/2.1"
    with Running("simulate", scenario, "--listen", "opc.tcp://127.0.0.1:0", "--wait") as plant:
        config = simulator.sensor_config(simulator.load_scenario(scenario), plant.opcua_url(), "127.0.0.1:0")
        config = config.replace("[http]", '[http]\ntoken_env = "WRITE"\nread_token_env = "READ"')
        (tmp_path / "tokens.toml").write_text(config)
        tablet = {"viewport": {"width": 768, "height": 1024}, "has_touch": True}
        with (
            Running("serve", tmp_path / "tokens.toml", env=os.environ | tokens) as service,
            visit(
                browser, service.said(r"http://127\.0\.0\.1:\d+")[0], "status of (40[13]|503)", **tablet
            ) as page,
        ):

            def give(token, asked):
                expect(page.get_by_role("dialog")).to_contain_text(asked)
                page.get_by_label("Token", exact=True).fill(token)
                page.keyboard.press("Enter")

            give("a-wrong-token", "shows nothing without one")
            give(tokens["READ"], "not valid")
            expect(page.locator("#distribution .scatterlayer .js-line")).to_be_attached()
            assert page.evaluate("document.documentElement.scrollWidth") <= 768
            with page.expect_download() as download:
                page.get_by_role("button", name="Download revised").tap()
            with service.client(headers={"Authorization": f"Bearer {tokens['READ']}"}) as http:
                (sensor,) = http.get("/api/v1/sensors").json()
                whole = http.get(f"/api/v1/sensors/{sensor['name']}/history?format=csv").text.splitlines()
            header, first, *_ = download.value.path().read_text().splitlines()
            assert (header, first.partition(",")[0]) == (whole[0], whole[1].partition(",")[0])

            plant.stop()
            expect(page.get_by_role("alert")).to_contain_text("No data from dcs")
            expect(page.locator("#quality")).to_have_text("Quality bad")
            expect(page.locator("#reasons .advice")).to_contain_text("Check the")
            assert set(page.locator("#sensor .value").all_inner_texts()) == {"—"}
            alarm = page.locator("#sensor-alarms .alarm-row", has_text="Link down")
            alarm.get_by_role("button", name="Acknowledge").tap()
            give(tokens["WRITE"], "the token for writing")
            expect(alarm).to_contain_text("Acknowledged")


def test_the_report_stands_alone(browser, command, tmp_path):
    simulator.write_run(simulator.load_scenario("mma_cstr/demo"), tmp_path)
    header, *results = (tmp_path / "lab.csv").read_text().splitlines()
    too_old = "</script><img src=x>,2024-12-01T00:00:00Z,2025-01-01T05:00:00Z,25000"
    lines = [f"id,{header}", *(f"{i},{line}" for i, line in enumerate(results)), too_old]
    (tmp_path / "lab.csv").write_text("\n".join(lines))
    command("replay", "config.toml", "plant.csv", "--lab", "lab.csv", "--out", "out")
    with visit(browser, (tmp_path / "out" / "report.html").as_uri(), offline=True) as page:
        expect(page.locator("#innovations .js-plotly-plot")).to_have_count(2)
        assert len(trace(page, "Mn", "Lab")["x"]) == len(results) + 1
        assert trace(page, "Mn", "Revised")["y"] == pytest.approx(
            [float(line["Mn"]) for line in read_csv(tmp_path / "out" / "revised.csv")]
        )
        expect(page.locator("main")).to_contain_text("</script><img src=x>")
        assert page.locator("img").count() == 0

        plot = page.locator('#charts [data-variable="Mn"] .nsewdrag')
        plot.hover(position={"x": 250, "y": 50})
        box = plot.bounding_box()
        page.mouse.down()
        page.mouse.move(box["x"] + 500, box["y"] + 50, steps=3)
        page.mouse.up()
        shown = page.locator('#charts [data-variable="X"] .plot')
        wait_for(
            lambda: "2025-01-01T01" < shown.evaluate("plot => plot.layout.xaxis.range[0]") < "2025-01-01T02"
        )
