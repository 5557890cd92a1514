"""Every test process, and every process that it starts, keeps LSL on this machine and to itself."""

import os
import secrets
import subprocess
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from rtspindle import simulate
from rtspindle.engine import compile_engine
from rtspindle.streams.lsl import CONFINED
from tests.helpers import COMMAND

pytest_plugins = ["tests.browser", "tests.devices", "tests.rig"]

settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure(config):
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    path = Path(folder.name, "lsl_api.cfg")
    lab = f"[lab]\nKnownPeers = {{127.0.0.1}}\nSessionID = test-{secrets.token_hex(4)}\n"
    path.write_text(f"{CONFINED}{lab}[log]\nlevel = -3\n")
    os.environ["LSLAPICFG"] = str(path)
    if not config.option.collectonly:
        compile_engine()  # once, before any workers start


def pytest_collection_modifyitems(items):
    """The guides take longest. They go first, so that no worker is left alone with them."""
    items.sort(key=lambda item: item.path.name != "test_guides.py")


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings. See docs/architecture.md."""
    if not (folder := os.environ.get("RTSPINDLE_TEST_DATA")):
        pytest.skip("RTSPINDLE_TEST_DATA does not name a folder of public recordings")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def night():
    """Five minutes at the scalp, with EMG: awake, asleep, and in REM."""
    stages = [("wake", 40), ("nrem", 220), ("rem", 40)]
    night = simulate("scalp-eeg", 300, seed=5, stages=stages, artifacts_per_hour=0)
    night.samples.flags.writeable = False
    return night


@pytest.fixture
def start():
    """Start the command in a process of its own, which is killed when the test ends."""
    processes = []

    def start(*arguments, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
        processes.append(subprocess.Popen([*COMMAND, *map(str, arguments)], **(pipes | options)))
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()
