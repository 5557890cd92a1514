import socket
import subprocess
import sys
import tomllib

import pytest

from tests.helpers import noise, rtspindle, write_edf

DETECT = "detect night.edf --profile scalp-eeg --out run"
RUN = "run --profile scalp-eeg --stream absent --wait 1 --publish tcp://127.0.0.1:* --out run"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (DETECT.replace("night", "nigth"), "There is no file nigth.edf"),
        (f"{DETECT} --channels C3", 'night.edf has no channel "C3". Did you mean "EEG C3-A2"?'),
        (
            DETECT.replace("scalp-eeg", "scalp"),
            'There is no profile "scalp". Did you mean "scalp-eeg"?',
        ),
        (DETECT.replace("--profile scalp-eeg", ""), "Choose a --profile"),
        (f"{DETECT} --set spindle.bands=1", 'There is no setting "spindle.bands"'),
        (f"{DETECT} --set spindle.band_hz=[90,120]", "the Nyquist frequency is 100 Hz"),
        (f"{DETECT} --rate 250", "night.edf is at 200 Hz, not 250"),
        (f"{DETECT} --unit furlongs", 'There is no unit "furlongs"'),
        (f"{DETECT} --epoch 20", "Add --hypnogram"),
        (DETECT.replace("run", "full"), "full is not empty"),
        (DETECT.replace("run", "night.edf"), "Cannot write to night.edf"),
        (RUN.replace("--out run", "--out full"), "full is not empty"),
        (RUN.replace("*", "{port}"), "is already in use"),
        (RUN, "add --lsl-host ADDRESS"),
        (f"{RUN} --armed", "--armed needs a --protocol"),
        (f"{DETECT} --set protocol.output_delay_s=0.04", "Choose a --protocol"),
        (f"{DETECT} --protocol post-spindle --set protocol.phase_deg=0", "phase_deg has no effect"),
        ("run --resume --out full", "not a run folder"),
        ("stim", "Choose one output"),
        ("stim --serial absent", "Cannot open the serial port absent"),
        ("ctl set sensitivity", "set takes a key and a number"),
        ("verify full", "not a run folder"),
        ("replay night.edf --speed 0", "--speed must be above 0"),
        ("listen nowhere", "is not an endpoint"),
        ("profiles kim", 'Did you mean "kim2015"?'),
    ],
)
def test_a_mistake_gets_one_message_and_exit_code_2(tmp_path, command, message):
    write_edf(tmp_path / "night.edf", {"EEG C3-A2": noise(2)[:, 0]}, 200)
    (tmp_path / "full").mkdir()
    (tmp_path / "full/keep").touch()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = rtspindle(*command.format(port=taken.getsockname()[1]).split(), cwd=tmp_path)
    (error,) = [line for line in done.stderr.splitlines() if line.startswith("error: ")]
    assert message in error
    assert (done.returncode, done.stdout, "Traceback" in done.stderr) == (2, "", False)


def test_profiles_lists_them_and_prints_one_that_can_be_used():
    assert "pinnacle-8202  uygun2019" in rtspindle("profiles").stdout
    assert tomllib.loads(rtspindle("profiles", "telemetry").stdout)["preset"] == "takeuchi2015"


def test_help_loads_no_heavy_dependency():
    heavy = {"numba", "numpy", "pandas", "pydantic", "pylsl", "scipy", "zmq"}
    code = f"import sys, rtspindle.cli; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_flag_that_is_given_twice_is_warned_of_unless_it_may_be_repeated():
    said = rtspindle("stim", "--serial", "first", "--serial=second", "--follow", "--follow").stderr
    assert said.count("warning") == 1
    assert "--serial is given 2 times, and only the last counts: second" in said
    assert "warning" not in rtspindle("check", "--set", "a=1", "--set", "b=2").stderr
