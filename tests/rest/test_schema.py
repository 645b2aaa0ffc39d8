"""Requests generated from the OpenAPI description, valid and not."""

import os
import subprocess
import sys

from tests.support.site import SENSOR, Served, configure, frames, lab, link_change

# Left alone, it would hardly ever guess the name of a sensor or an assay, and would see little but refusals.
SETTINGS = '[parameters]\nname = "tank"\n"body.values" = { wall = 304.1 }\n'


def test_schemathesis_finds_no_server_error(tmp_path):
    (tmp_path / "schemathesis.toml").write_text(SETTINGS)
    with Served(configure(tmp_path)) as service:
        service.feed(*frames(0, 30), link_change(29))
        service.http.post(f"{SENSOR}/lab", json=lab("0", 5)).raise_for_status()
        command = [
            sys.executable,
            "-m",
            "schemathesis.cli",
            "run",
            str(service.http.base_url.join("/openapi.json")),
        ]
        command += ["--checks", "not_a_server_error,response_schema_conformance,content_type_conformance"]
        command += ["--seed", "1", "--max-examples", os.environ.get("POLYSENSE_FUZZ_EXAMPLES", "8")]
        command += [
            "--phases",
            "coverage,fuzzing",
            "--generation-database",
            "none",
            "--suppress-health-check",
            "all",
        ]
        environment = os.environ | {"NO_PROXY": "127.0.0.1", "PYTHONUTF8": "1"}
        done = subprocess.run(command, capture_output=True, encoding="utf-8", cwd=tmp_path, env=environment)
        print(done.stdout)
        assert (done.returncode, "generated" in done.stdout) == (0, True), done.stderr
        assert len(service.store.lab.read("tank")) > 1
        assert (service.runner.errors, service.store.health().state) == (0, "ok")
