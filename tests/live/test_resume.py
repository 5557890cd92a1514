from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import pyxdf

from rtspindle import Controller, Service, UserError, read_run, verify
from tests.helpers import PATIENCE_S, free_endpoint, until

SETTINGS = [
    "protocol.channels=Cz",
    "budget.pipeline_s=1e6",
    "hardware.lead_s=0.01",
    "protocol.conditions.sham_share=0.5",
    "protocol.max_per_night=20",
]


@pytest.mark.parametrize("ending", ["kill", "terminate"])
def test_a_night_goes_on_disarmed_with_its_baselines_and_limits(
    start, serve, amplifier, name, night, tmp_path, ending
):
    folder, endpoint = tmp_path / "run", free_endpoint()
    settings = [part for setting in SETTINGS for part in ("--set", setting)]
    first = start(
        "run",
        "--profile",
        "scalp-eeg",
        "--protocol",
        "slow-wave-phase",
        "--armed",
        "--stream",
        name,
        "--publish",
        endpoint,
        "--out",
        folder,
        *settings,
    )
    amplifier = amplifier(name, night.labels)
    amplifier.send(night.samples[:50000])
    until(
        lambda: (
            (folder / "raw.xdf").exists()
            and night.samples[49999].tobytes() in (folder / "raw.xdf").read_bytes()
        )
    )
    with pytest.raises(UserError, match="still going"):
        Service(None, folder)
    getattr(first, ending)()
    first.wait(PATIENCE_S)
    with (folder / "raw.xdf").open("ab") as file:
        file.write(b"\x04\xff\xff\0\0\x03\0cut off")
    np.testing.assert_array_equal(
        pyxdf.load_xdf(folder / "raw.xdf")[0][0]["time_series"], night.samples[:50000]
    )

    running = serve(None)
    with pytest.raises(UserError, match="still going"):
        Service(None, folder)
    running.reaches(stream=name)
    with Controller(running.service.endpoint, timeout_s=PATIENCE_S) as controller:
        assert controller.status()["armed"] is False
        controller.arm()
    amplifier.send(np.tile(night.samples[15000:55000], (2, 1)))
    until(lambda: running.service.status.signal_s > 520)
    running.stop()

    run = read_run(folder)
    (gap,) = run.states.query("trial_type == 'gap'").itertuples()
    assert gap.onset == 200
    assert (
        run.events.query("onset > @gap.onset + @gap.duration")["onset"].min()
        < 200 + gap.duration + 10
    )
    assert len(run.stimuli.query("status != 'withheld'")) == 20
    assert (run.stimuli["status"] == "sham").sum() == 10
    assert len(pyxdf.load_xdf(folder / "raw.xdf")[0][0]["time_series"]) == 50000 + 80000
    assert verify(folder)
    assert run.info["summary"]["deliveries"] == {"unreported": 10}
    assert running.service.status.pulses == 20


def test_the_gap_reaches_back_to_the_last_sample_and_not_to_the_last_write(
    serve, amplifier, name, night, tmp_path
):
    running, amplifier = serve(), amplifier(name, night.labels)
    amplifier.send(night.samples[:250], ending_now=True)
    running.reaches(signal_s=1)
    running.stop()
    (utc,) = read_run(tmp_path / "run").clock["utc"]
    assert abs(datetime.now(UTC) - datetime.fromisoformat(utc)).total_seconds() < 3 * PATIENCE_S
    clock, long_ago = tmp_path / "run/clock.tsv", datetime.fromisoformat(utc) - timedelta(hours=5)
    clock.write_text(clock.read_text().replace(utc, long_ago.isoformat()))

    endpoint, running = running.service.endpoint, serve(None, publish=None)
    assert running.service.endpoint == endpoint
    running.reaches(stream=name)
    amplifier.send(night.samples[250:500], ending_now=True)
    until(lambda: running.service.status.signal_s > 1)
    running.stop()
    gaps_s = read_run(tmp_path / "run").states.query("trial_type == 'gap'")["duration"]
    assert gaps_s.sum() == pytest.approx(5 * 3600, abs=5 * PATIENCE_S)
    assert read_run(tmp_path / "run").info["latency"]["stages_s"]["block"]["max"] < 3600
