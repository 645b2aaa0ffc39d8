"""node-opcua, the independent OPC UA peer. Install it with `npm ci --prefix tests/node`."""

import asyncio
import atexit
import functools
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "node"


class Refused(Exception):
    """node-opcua reported a failure."""


class Peer:
    """`peer.command(key=value)` runs a command of tests/node/server.js or client.js."""

    def __init__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="polysense-node-"))
        self._process = subprocess.Popen(
            ["node", "peer.js"],
            cwd=FOLDER,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            encoding="utf-8",
            env=os.environ | {"XDG_CONFIG_HOME": str(self.folder)},
        )

    def __getattr__(self, command):
        return functools.partial(self._call, command)

    def _call(self, command, **given):
        print(json.dumps({"command": command, **given}, default=str), file=self._process.stdin, flush=True)
        for line in self._process.stdout:
            if line.startswith("@answer "):
                answer = json.loads(line.removeprefix("@answer "))
                if "error" in answer:
                    raise Refused(answer["error"])
                return answer["result"]
        raise RuntimeError("node-opcua has ended")

    def close(self):
        self._process.kill()
        self._process.communicate()
        shutil.rmtree(self.folder, ignore_errors=True)


@functools.cache
def _shared():
    peer = Peer()
    atexit.register(peer.close)
    return peer


def node_peer():
    """One process for the whole test run, since it takes seconds to start."""
    if not (shutil.which("node") and (FOLDER / "node_modules" / "node-opcua").is_dir()):
        reason = "needs Node and `npm ci --prefix tests/node`"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return _shared()


class NodePlant:
    """A node-opcua server. `plant.command(...)` runs a command on it."""

    def __init__(self):
        self.peer = node_peer()
        self.port = free_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"

    def __getattr__(self, command):
        return functools.partial(getattr(self.peer, command), port=self.port, folder=self.peer.folder)


def tag(name):
    return f"nsu=urn:acme:dcs;s={name}"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


async def until(condition, seconds=40):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition was not met in time"
        await asyncio.sleep(0.03)
    return result
