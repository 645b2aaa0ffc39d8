"""The compose stack with no Docker: its files are checked, and its commands run as plain processes."""

import contextlib
import itertools
import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import httpx
import pytest
import yaml

import simulator
from service.config.loading import load_configuration
from service.outputs.metrics.catalogue import HELP, HISTOGRAMS
from tests.support.product import REPOSITORY, Running, free_port, required_tool, wait_for

DEPLOY = REPOSITORY / "deploy"
COMPOSE = yaml.safe_load((REPOSITORY / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
DOCKERFILE = (REPOSITORY / "Dockerfile").read_text()
DASHBOARDS = {path.name: path.read_text() for path in (DEPLOY / "grafana/dashboards").iterdir()}


def run(tool, *arguments, **options):
    program = required_tool(Path(sys.executable).with_name(tool), tool)
    done = subprocess.run([program, *arguments], capture_output=True, text=True, cwd=REPOSITORY, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def mounted(service, inside):
    """The file in the repository that a container sees at this path."""
    for source, target, *_ in (volume.split(":") for volume in SERVICES[service]["volumes"]):
        if source.startswith("./") and inside.startswith(target):
            return REPOSITORY / (source + inside.removeprefix(target))
    raise AssertionError(f"{service} has nothing mounted at {inside}")


@pytest.mark.parametrize(
    "command",
    [
        "promtool check config deploy/prometheus/prometheus.yml",
        "promtool test rules deploy/prometheus/rules.test.yml",
        "docker-compose config -q",
        "check-jsonschema --builtin-schema vendor.compose-spec docker-compose.yml",
        "hadolint Dockerfile",
    ],
)
def test_each_file_passes_its_own_checker(command):
    run(*command.split())


def test_systemd_finds_nothing_wrong_with_the_unit(tmp_path):
    unit = (DEPLOY / "systemd/polysense.service").read_text()
    (tmp_path / "polysense.service").write_text(unit.replace("/opt/polysense/bin/polysense", sys.executable))
    assert "polysense.service" not in run("systemd-analyze", "verify", tmp_path / "polysense.service")


def test_the_stack_is_pinned_checked_and_closed_to_other_machines():
    for service in SERVICES.values():
        assert re.search(r":v?\d+\.\d+\.\d+", service.get("image") or DOCKERFILE.splitlines()[0])
        assert "healthcheck" in service or ("build" in service and "HEALTHCHECK" in DOCKERFILE)
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        assert all((REPOSITORY / v.split(":")[0]).exists() for v in service["volumes"] if v.startswith("./"))
    assert re.search(r"(?m)^USER [1-9]", DOCKERFILE)
    copied = [name for line in re.findall(r"(?m)^COPY (.*) \S+$", DOCKERFILE) for name in line.split()]
    assert copied == re.findall(r"(?m)^!(.*)", (REPOSITORY / ".dockerignore").read_text())
    assert all((REPOSITORY / name).exists() for name in copied)


def test_the_stack_runs_the_demos_sensor_and_keeps_its_store_in_the_volume():
    config = mounted("polysense", SERVICES["polysense"]["command"][1])
    demo = simulator.sensor_config(simulator.load_scenario(SERVICES["simulator"]["command"][1]))
    assert tomllib.loads(config.read_text())["sensors"] == tomllib.loads(demo)["sensors"], (
        "copy the sensor from `polysense simulate mma_cstr/demo --out DIR`"
    )
    settings = load_configuration(config).settings
    assert f"polysense:{settings.store.path.rpartition('/')[0]}" in SERVICES["polysense"]["volumes"]
    (job,) = yaml.safe_load(mounted("prometheus", "/etc/prometheus/prometheus.yml").read_text())[
        "scrape_configs"
    ]
    host, port = job["static_configs"][0]["targets"][0].split(":")
    assert (settings.http.listen, settings.http.hosts) == (f"0.0.0.0:{port}", [host])
    assert SERVICES[host]["ports"] == [f"127.0.0.1:8000:{port}"]


def test_the_dashboards_are_current_and_well_formed():
    assert runpy.run_path(DEPLOY / "grafana/build.py")["files"]() == DASHBOARDS, "run deploy/grafana/build.py"

    def provisioned(kind):
        (path,) = mounted("grafana", f"/etc/grafana/provisioning/{kind}").iterdir()
        return yaml.safe_load(path.read_text())

    (source,), (provider,) = provisioned("datasources")["datasources"], provisioned("dashboards")["providers"]
    assert source["url"] == "http://prometheus:9090"
    assert {path.name for path in mounted("grafana", provider["options"]["path"]).iterdir()} == set(
        DASHBOARDS
    )
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert mounted("grafana", home).exists()
    for panels in (json.loads(text)["panels"] for text in DASHBOARDS.values()):
        assert {panel["type"] for panel in panels} <= {"stat", "table", "timeseries", "state-timeline"}
        assert {panel["datasource"]["uid"] for panel in panels} == {source["uid"]}
        assert len({panel["id"] for panel in panels}) == len(panels)
        cells = [
            cell
            for at in (panel["gridPos"] for panel in panels)
            for cell in itertools.product(
                range(at["x"], at["x"] + at["w"]), range(at["y"], at["y"] + at["h"])
            )
        ]
        assert len(set(cells)) == len(cells)


def test_the_rules_and_the_manual_name_the_metrics_that_exist():
    def named(path):
        return set(re.findall(r"\bpolysense_(\w+)", path.read_text(encoding="utf-8")))

    assert named(DEPLOY / "prometheus/rules.yml") <= HELP.keys()
    assert named(REPOSITORY / "docs/monitoring.md") == HELP.keys() | HISTOGRAMS.keys()


class Stack:
    """Each container's paths become folders here, and its addresses become free ports on loopback."""

    def __init__(self, folder):
        self._folder = folder
        self.ports = {port: free_port() for port in ("4840", "8000", "9090")}
        shutil.copytree(DEPLOY / "prometheus", folder / "etc/prometheus")
        shutil.copytree(DEPLOY / "compose", folder / "etc/polysense")
        (folder / "var/lib/polysense").mkdir(parents=True)
        for path in folder.glob("etc/*/*"):
            path.write_text(self.local(path.read_text()))
        self.began, self.http = time.time(), httpx.Client(timeout=60, trust_env=False)

    def local(self, text):
        text = re.sub(r"(0\.0\.0\.0|simulator|polysense):(4840|8000|9090)", r"127.0.0.1:\2", text)
        text = re.sub(r"\b(4840|8000|9090)\b", lambda port: str(self.ports[port[0]]), text)
        return re.sub(r"(^|[=\"])(?=/(etc|var|prometheus)\b)", rf"\1{self._folder.as_posix()}", text)

    def command(self, service):
        return [self.local(word) for word in SERVICES[service]["command"]]

    def healthy(self, check):
        assert check[:2] == ["python", "-c"]
        return (
            subprocess.run([sys.executable, "-c", self.local(check[2])], capture_output=True).returncode == 0
        )

    def get(self, port, path, **query):
        with contextlib.suppress(httpx.TransportError):
            return self.http.get(f"http://127.0.0.1:{self.ports[port]}{path}", params=query)

    def series(self, query):
        """All that the query gives at any time in the run."""
        answer = self.get(
            "9090", "/api/v1/query_range", query=query, start=self.began, end=time.time(), step=1
        )
        assert not answer or answer.status_code != 400, answer.text
        return answer.json()["data"]["result"] if answer and answer.is_success else []


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    program, stack = required_tool("prometheus"), Stack(tmp_path_factory.mktemp("stack"))
    with contextlib.ExitStack() as running:
        running.enter_context(stack.http)
        prometheus = running.enter_context(subprocess.Popen([program, *stack.command("prometheus")]))
        running.callback(prometheus.kill)
        stack.plant = running.enter_context(Running(*stack.command("simulator"), "--speed", 600))
        stack.plant.opcua_url()
        running.enter_context(Running(*stack.command("polysense"))).said("first estimate")
        stack.running = running
        yield stack


def test_the_health_checks_pass(stack):
    assert stack.healthy(SERVICES["simulator"]["healthcheck"]["test"][1:])
    assert stack.healthy(json.loads(re.search(r"HEALTHCHECK.*\n\s*CMD (.*)", DOCKERFILE)[1]))
    wait_for(lambda: (answer := stack.get("9090", "/-/ready")) and answer.is_success)


def test_the_demos_fault_fires_its_rule(stack):
    alert = 'ALERTS{alertname="PolysenseProcessAlarm",alertstate="firing",subject="m_I"}'
    (fired,) = wait_for(lambda: time.sleep(0.5) or stack.series(alert), "the alert")
    assert (fired["metric"]["sensor"], fired["metric"]["kind"]) == ("r101", "parameter_change")


def test_the_metrics_are_well_formed_and_agree_with_rest(stack):
    text = wait_for(lambda: "polysense_lab_error{" in (text := stack.get("8000", "/metrics").text) and text)
    run("promtool", "check", "metrics", input=text)
    assert not re.search(r"(?m) (NaN|[+-]Inf)$", text)

    def sample(name):
        return float(re.search(rf"(?m)^polysense_{name}\{{.*\}} (.*)", text)[1])

    results = [result["assays"]["Mn"] for result in stack.get("8000", "/api/v1/sensors/r101/lab").json()]
    assert (sample("lab_value"), sample("lab_error")) in [
        (result["value"], result["estimate"] - result["value"]) for result in results if result["estimate"]
    ]
    assert sample("lab_delay_seconds") == pytest.approx(12 * 60, abs=30)
    assert sample("step_duration_seconds_count") > sample("revision_duration_seconds_count") > 0


@pytest.mark.skipif(os.name == "nt", reason="the process metrics are those of Linux")
@pytest.mark.parametrize("name", sorted(DASHBOARDS))
def test_every_query_of_a_dashboard_returns_data(stack, name):
    dashboard, values = json.loads(DASHBOARDS[name]), {"__range": ["15m"], "__rate_interval": ["8s"]}

    def answers(query):
        """For every value of the dashboard's variables."""
        used = sorted(set(re.findall(r"\$([a-z_]+)", query)))
        for chosen in itertools.product(*(values[each] for each in used)):
            filled = query
            for each, value in zip(used, chosen, strict=True):
                filled = filled.replace(f"${each}", value)
            yield from wait_for(lambda filled=filled: stack.series(filled), filled, timeout=60)

    for variable in dashboard["templating"]["list"]:
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        values[variable["name"]] = {series["metric"][label] for series in answers(selector)}
    targets = [target for panel in dashboard["panels"] for target in panel["targets"]]
    for target in *targets, *dashboard["annotations"]["list"]:
        labels = set(re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))) - {"unit"}
        assert all(labels <= series["metric"].keys() for series in answers(target["expr"]))


def test_the_sensor_goes_on_after_the_simulator_is_restarted(stack):
    def estimate():
        return stack.get("8000", "/api/v1/sensors/r101/estimate").json()

    stack.plant.stop()
    wait_for(lambda: estimate()["quality"] == "bad")
    before = estimate()["time"]
    stack.running.enter_context(Running(*stack.command("simulator")))
    # At its own speed, a clock that began again from now would take over a minute to catch up.
    wait_for(lambda: (now := estimate())["time"] > before and now["quality"] != "bad", timeout=45)
