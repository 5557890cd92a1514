"""Amplifier, service and clients on three hosts: network namespaces that reach only each other."""

import os
import secrets
import shutil
import subprocess
from contextlib import ExitStack

import pytest

from rtspindle import read_run, verify
from rtspindle.bus.keys import make_keys
from tests.helpers import COMMAND, PATIENCE_S, night_as_edf, until

AMPLIFIER, SERVICE, CLIENT = "10.77.1.1", "10.77.1.2", "10.77.2.1"
ENDPOINT = "tcp://10.77.2.2:5790"


def ip(command):
    return subprocess.run(["ip", *command.split()], capture_output=True).returncode == 0


@pytest.fixture
def on():
    """Start the command on a host."""
    tag = secrets.token_hex(3)
    with ExitStack() as stack:
        for host in ("amp", "service", "client"):
            if not (shutil.which("ip") and ip(f"netns add {tag}-{host}")):
                pytest.skip("network namespaces cannot be made here")
            stack.callback(ip, f"netns delete {tag}-{host}")
            assert ip(f"-n {tag}-{host} link set lo up")
        for host, address, far in (("amp", AMPLIFIER, SERVICE), ("client", CLIENT, "10.77.2.2")):
            if not ip(
                f"-n {tag}-{host} link add wire type veth peer name {host} netns {tag}-service"
            ):
                pytest.skip("virtual network cables cannot be made here")
            for where, device, own in ((host, "wire", address), ("service", host, far)):
                assert ip(f"-n {tag}-{where} address add {own}/24 dev {device}")
                assert ip(f"-n {tag}-{where} link set {device} up")

        def on(host, *arguments, **options):
            command = ["ip", "netns", "exec", f"{tag}-{host}", *COMMAND, *map(str, arguments)]
            plain = {key: value for key, value in os.environ.items() if key != "LSLAPICFG"}
            process = stack.enter_context(
                subprocess.Popen(command, env=plain, text=True, **options)
            )
            stack.callback(process.kill)
            return process

        yield on


def test_with_keys_it_works_across_hosts_and_a_wrong_key_gets_nothing(on, night, tmp_path):
    make_keys(tmp_path / "ours", ["bedside"])
    make_keys(tmp_path / "theirs", ["bedside"])
    shutil.copy(tmp_path / "ours/bedside/service.key", tmp_path / "theirs/bedside")
    good, bad = (("--keys", tmp_path / owner / "bedside") for owner in ("ours", "theirs"))
    service = on(
        *("service", "run", "--profile", "scalp-eeg", "--lsl-host", AMPLIFIER, "--duration", 300),
        *(
            "--publish",
            "tcp://*:5790",
            "--keys",
            tmp_path / "ours/service",
            "--wait",
            3 * PATIENCE_S,
        ),
        *(
            "--protocol",
            "ngo2013",
            "--set",
            "protocol.channels=Cz",
            "--set",
            "protocol.tolerance_s=60",
        ),
        *(
            "--set",
            "budget.pipeline_s=1e6",
            "--set",
            "hardware.lead_s=0.05",
            "--out",
            tmp_path / "run",
        ),
    )
    with (tmp_path / "good").open("w") as heard, (tmp_path / "bad").open("w") as overheard:
        listener = on("client", "listen", ENDPOINT, *good, stdout=heard)
        on("client", "listen", ENDPOINT, *bad, stdout=overheard)
    on("client", "stim", ENDPOINT, "--marker", "cues", *good)
    until((tmp_path / "good").read_text)
    assert on("client", "ctl", "arm", "--endpoint", ENDPOINT, *bad).wait(PATIENCE_S) == 2
    assert "armed" not in (tmp_path / "good").read_text()
    assert on("client", "ctl", "arm", "--endpoint", ENDPOINT, *good).wait(PATIENCE_S) == 0
    on("amp", "replay", night_as_edf(tmp_path / "night.edf", night), "--speed", 50)

    assert [process.wait(PATIENCE_S) for process in (service, listener)] == [0, 0]
    assert "confirmed" in (tmp_path / "good").read_text()
    assert (tmp_path / "bad").read_text() == ""
    assert "delivered" in set(read_run(tmp_path / "run").deliveries["status"])
    assert verify(tmp_path / "run")
