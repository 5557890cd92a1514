"""The whole loop, each part in a process of its own."""

import json
import secrets
import signal
import sys

import pytest

from rtspindle import read_run
from tests.helpers import PATIENCE_S, free_endpoint, night_as_edf, rtspindle, until


@pytest.fixture
def loop(start, tmp_path):
    """Start a listener and a run. Once the one hears the other, start a replay."""

    def loop(replayed, *options):
        endpoint, name, heard = free_endpoint(), secrets.token_hex(4), tmp_path / "heard.jsonl"
        with heard.open("w") as file:
            listener = start("listen", endpoint, "--json", stdout=file)
        service = start(
            "run",
            "--profile",
            "scalp-eeg",
            "--stream",
            name,
            "--publish",
            endpoint,
            "--wait",
            PATIENCE_S,
            "--out",
            tmp_path / "live",
            *options,
        )
        until(heard.read_text)
        return service, listener, start("replay", *replayed, "--name", name), heard

    return loop


@pytest.mark.parametrize("source", ["simulated", "real"])
def test_a_replayed_night_gives_the_events_of_detect_byte_for_byte(
    request, loop, night, tmp_path, source
):
    file, seconds = [night_as_edf(tmp_path / "night.edf", night)], 300
    if source == "real":
        file, seconds = (
            [request.getfixturevalue("data") / "dreams/excerpt2.txt", "--rate", 200],
            1800,
        )
    *processes, heard = loop([*file, "--speed", 500], "--duration", seconds)
    assert [process.wait(PATIENCE_S) for process in processes] == [0, 0, 0]
    assert (
        rtspindle("detect", *file, "--profile", "scalp-eeg", "--out", tmp_path / "file").returncode
        == 0
    )
    assert rtspindle("detect", tmp_path / "live", "--out", tmp_path / "again").returncode == 0
    for table in ("events.tsv", "states.tsv"):
        assert (
            len({(tmp_path / run / table).read_bytes() for run in ("live", "file", "again")}) == 1
        )
    messages = [json.loads(line) for line in heard.read_text().splitlines()]
    confirmed = {message["topic"] for message in messages if message.get("status") == "confirmed"}
    assert confirmed >= {"event.spindle", "event.downstate", "event.theta_burst"}
    assert "equal, byte for byte" in rtspindle("verify", tmp_path / "live").stdout

    table = tmp_path / "live/events.tsv"
    table.write_bytes(table.read_bytes().replace(b"confirmed", b"doctored", 1))
    done = rtspindle("verify", tmp_path / "live")
    assert done.returncode == 1
    assert "doctored" in done.stdout.splitlines()[1]


@pytest.mark.skipif(sys.platform == "win32", reason="these signals cannot be sent on Windows")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_signal_leaves_a_folder_that_verifies(loop, night, tmp_path, name):
    service, *_ = loop([night_as_edf(tmp_path / "night.edf", night), "--speed", 30])
    events = tmp_path / "live/events.tsv"
    until(lambda: events.exists() and "confirmed" in events.read_text())
    service.send_signal(getattr(signal, name))
    summary, log = service.communicate(timeout=PATIENCE_S)
    clean = name != "SIGKILL"
    assert (service.returncode == 0, "of signal" in summary, "Traceback" in log) == (
        clean,
        clean,
        False,
    )
    assert bool(read_run(tmp_path / "live").info["ended_utc"]) == clean
    assert rtspindle("verify", tmp_path / "live").returncode == 0


def test_streams_lists_a_replay_that_waits_for_its_consumer(start, night, tmp_path):
    replay = start("replay", night_as_edf(tmp_path / "night.edf", night), "--name", "[bold]bed 2")
    listed = until(
        lambda: [line for line in rtspindle("streams").stdout.splitlines() if "bed 2" in line]
    )
    assert listed[0].startswith("[bold]bed 2")
    assert listed[0].split()[-2:] == ["4", "250"]
    assert replay.poll() is None


def test_the_demo_shows_events_latencies_and_equality():
    done = rtspindle("demo")
    assert done.returncode == 0, done.stderr
    confirmed = {line.split()[2] for line in done.stdout.splitlines() if " confirmed  " in line}
    assert confirmed == {"spindle", "downstate", "theta_burst"}
    assert "latency, ms" in done.stdout
    assert done.stdout.splitlines()[-1].startswith("Live and offline are equal")
