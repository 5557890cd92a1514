"""What is different on Windows. There a file is really held open; elsewhere that is imitated."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from rtspindle import Controller, UserError, read_run, verify
from rtspindle.stimulators.devices import choose_device
from tests.helpers import PATIENCE_S, free_endpoint, until

windows_only = pytest.mark.skipif(sys.platform != "win32", reason="it needs Windows' console")


@contextmanager
def held(*paths):
    """As Excel has them: others may read, but neither write, move nor replace."""
    if sys.platform == "win32":
        import _winapi as api

        sharing_reads = (api.GENERIC_READ, 1, 0, api.OPEN_EXISTING, 0, 0)
        handles = [api.CreateFile(str(path), *sharing_reads) for path in paths]
        try:
            yield
        finally:
            for handle in handles:
                api.CloseHandle(handle)
        return

    def refusing(method):
        def refuse(path, other="r", *more, **options):
            is_read = (
                isinstance(other, str)
                and other in ("r", "rb")
                and options.get("mode", "r") in ("r", "rb")
            )
            if (path in paths and not is_read) or other in paths:
                raise PermissionError(13, "Permission denied", str(path))
            return method(path, *([] if "mode" in options else [other]), *more, **options)

        return refuse

    with pytest.MonkeyPatch.context() as patch:
        for name in ("open", "rename", "replace"):
            patch.setattr(Path, name, refusing(getattr(Path, name)))
        yield


@pytest.fixture
def record(serve, amplifier, name, night):
    source = amplifier(name, night.labels)

    def record(resume=False):
        running = serve(None if resume else "scalp-eeg")
        running.reaches(stream=name)
        before_s = until(
            lambda: running.service.status.status != "waiting" and [running.service.status.signal_s]
        )[0]
        source.send(night.samples[10_000:30_000])
        until(lambda: running.service.status.signal_s >= before_s + 79)
        return running

    return record


def test_a_run_ends_whole_while_its_run_json_is_held(record, tmp_path, caplog):
    running, folder = record(), tmp_path / "run"
    with held(folder / "run.json"):
        running.stop()
        assert read_run(folder).info["ended_utc"]
    assert "run.json is open in another program" in caplog.text
    assert verify(folder)


@pytest.mark.parametrize("lets_go", [True, False])
def test_a_run_resumes_while_its_tables_are_held(record, tmp_path, lets_go):
    record().stop()
    folder = tmp_path / "run"
    names = ("events.tsv", "events.json", "clock.tsv", "messages.jsonl", "run.json")
    before, old = read_run(folder), (folder / "events.tsv").read_bytes()
    with held(*(folder / name for name in names)):
        running = record(resume=True)
        if not lets_go:
            running.stop()
    if lets_go:
        running.stop()
    after = read_run(folder)
    assert len(after.events) > len(before.events) > 0
    assert len(after.clock) > len(before.clock) > 0
    assert next(folder.glob("before-*/events.tsv")).read_bytes() == old
    assert len(list(folder.glob("*.new.*"))) == (0 if lets_go else 4)
    assert verify(folder)
    record(resume=True).stop()
    assert not list(folder.glob("*.new.*"))
    assert verify(folder)


def test_a_held_recording_is_named_and_nothing_is_changed(record, tmp_path):
    record().stop()
    before = sorted((folder := tmp_path / "run").iterdir())
    with held(folder / "raw.xdf"), pytest.raises(UserError, match=r"raw\.xdf: another program"):
        record(resume=True)
    assert sorted(folder.iterdir()) == before


@windows_only
def test_closing_the_console_ends_a_run_cleanly(amplifier, name, night, tmp_path):
    """The handler is called as Windows calls it, and its return kills the process."""
    script = (
        "import os, sys, threading\n"
        "from rtspindle import cli, windows\n"
        "def close():\n"
        "    os.read(0, 1)\n"
        "    windows.outlast_console()(2)\n"
        "    os._exit(99)\n"
        "from rtspindle.live import service\n"
        "threading.Thread(target=close, daemon=True).start()\n"
        "cli.main()\n"
    )
    endpoint, source = free_endpoint(), amplifier(name, night.labels)
    flags = ["--profile", "scalp-eeg", "--stream", name, "--publish", endpoint, "--wait", "600"]
    command = [sys.executable, "-c", script, "run", *flags, "--out", tmp_path / "run"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        try:
            source.send(night.samples[:5000])
            with Controller(endpoint, timeout_s=PATIENCE_S) as control:
                until(lambda: control.status()["signal_s"] == 20)
            process.communicate(b"x", PATIENCE_S)
        finally:
            process.kill()
    assert (process.returncode, read_run(tmp_path / "run").info["summary"]["duration_s"]) == (0, 20)


NAMES = ["Speakers (Realtek)", "Phones (USB Audio)", "Microphone (USB Audio)"] * 2
PORTAUDIO = SimpleNamespace(
    query_hostapis=lambda: [
        {"name": "MME", "devices": [0, 1, 2], "default_output_device": 0},
        {"name": "Windows WASAPI", "devices": [3, 4, 5], "default_output_device": 3},
    ],
    query_devices=lambda at: {"name": NAMES[at], "max_output_channels": 2 * (at % 3 < 2)},
)


@pytest.mark.parametrize(
    ("device", "host_api", "platform", "chosen"),
    [
        (None, None, "win32", 3),
        ("usb", None, "win32", 4),
        ("usb", "mme", "win32", 1),
        (1, None, "win32", 1),
        ("usb", None, "linux", "usb"),
    ],
)
def test_sound_goes_through_wasapi_unless_another_is_chosen(device, host_api, platform, chosen):
    assert choose_device(PORTAUDIO, device, host_api, platform) == chosen


@pytest.mark.parametrize(
    ("device", "host_api", "message"),
    [
        (None, "ASIO", "none of MME, Windows WASAPI"),
        ("s", None, "any of"),
        (1, "WASAPI", "no such"),
    ],
)
def test_a_doubtful_device_is_refused(device, host_api, message):
    with pytest.raises(ValueError, match=message):
        choose_device(PORTAUDIO, device, host_api, "win32")
