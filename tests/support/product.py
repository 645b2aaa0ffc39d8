"""Runs polysense as a user does: as a command, in a process of its own."""

import csv
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
import pytest

REPOSITORY = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "service"]


def shared(*parts):
    """A path in the folder of measured data beside the repository."""
    path = REPOSITORY.parent.joinpath("shared", *parts)
    if not path.exists():
        pytest.skip(f"../shared/{'/'.join(parts)} is absent; it is not distributed with the project")
    return path


def required_tool(*names):
    if found := next(filter(None, map(shutil.which, names)), None):
        return found
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not installed")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition, what="the condition", timeout=120):
    """The first true result of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what() if callable(what) else what}"
        time.sleep(0.05)
    return result


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def polysense(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


class Running:
    """A command that runs until it is stopped. `log` is all that it has printed."""

    def __init__(self, *arguments, **options):
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._log = Path(self._folder.name, "log")
        with self._log.open("wb") as log:
            command = [*COMMAND, *map(str, arguments)]
            self.process = subprocess.Popen(command, stdout=log, stderr=subprocess.STDOUT, **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        print(self.log[-5000:])
        self._folder.cleanup()

    @property
    def log(self):
        return self._log.read_text(encoding="utf-8", errors="replace")

    def said(self, pattern):
        def found():
            ended = self.process.poll() is not None
            match = re.search(pattern, self.log)
            assert match or not ended, f"it ended without saying {pattern!r}:\n{self.log}"
            return match

        return wait_for(found, lambda: f"{pattern!r} in:\n{self.log}")

    def opcua_url(self):
        return self.said(r"opc\.tcp://127\.0\.0\.1:\d+")[0]

    def client(self, **options):
        url = self.said(r"https?://127\.0\.0\.1:\d+")[0]
        return httpx.Client(base_url=url, timeout=60, trust_env=False, **options)

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)
