import secrets
from concurrent.futures import ThreadPoolExecutor

import edfio
import numpy as np
import pytest

from rtspindle import Replay, Service, detect, export_edf, load_config, read_run, simulate
from tests.helpers import PATIENCE_S, write_xdf


def run_on_replay(source, profile, out, **options):
    name = f"replay-{secrets.token_hex(4)}"
    config = load_config(profile, settings={"stream.name": name})
    service = Service(config, out, publish="tcp://127.0.0.1:*", duration_s=60, wait_s=PATIENCE_S)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(service.run)
        try:
            Replay(source, name=name, speed=1000, **options).play()
            running.result(PATIENCE_S)
        finally:
            service.stop()
    return read_run(out)


@pytest.fixture(scope="module")
def mouse():
    return simulate("pinnacle-8202", 60, seed=1, stages=[("nrem", 60)])


def test_a_replay_leaves_to_the_profile_what_the_file_does_not_say(mouse, tmp_path):
    np.savetxt(path := tmp_path / "a.txt", mouse.samples, "%.3f")
    live = run_on_replay(path, "pinnacle-8202", tmp_path / "run", rate_hz=mouse.rate_hz)
    offline = detect(path, "pinnacle-8202", rate_hz=mouse.rate_hz)
    assert list(live.info["source"]["scales_uv"]) == ["Ch1", "Ch2", "EMG"]
    assert "No unit of voltage is declared" in " ".join(live.info["notes"])
    assert len(live.events)
    assert live.events.equals(offline.events)


def test_counts_stay_counts_and_a_run_folder_keeps_its_labels_and_scales(mouse, tmp_path):
    counts, stamps_s = (mouse.samples / 0.0298).astype(np.int32), np.arange(len(mouse.samples))
    path = write_xdf(tmp_path / "a.xdf", counts, stamps_s / mouse.rate_hz, 100, mouse.rate_hz)
    first = run_on_replay(path, "synamps2", tmp_path / "first")
    assert first.info["source"]["scales_uv"] == dict.fromkeys(("Ch1", "Ch2", "TRIGGER"), 0.0298)
    second = run_on_replay(tmp_path / "first", "synamps2", tmp_path / "second")
    assert second.info["source"]["scales_uv"] == dict.fromkeys(("Ch1", "Ch2", "TRIGGER"), 1)
    assert len(first.events)
    assert second.events.equals(first.events)

    export_edf(tmp_path / "first", tmp_path / "a.edf")
    exported = edfio.read_edf(tmp_path / "a.edf").get_signal("Ch2").data
    np.testing.assert_allclose(exported, mouse.samples[:, 1], atol=0.05)
