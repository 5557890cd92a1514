"""Where pulses really land in a live run with default settings, against a dry run.

    python -m bench.live_timing DATA [SECONDS]

DATA holds the folder `dynamo`, whose sleep is played through LSL in real time. Four rigs run side
by side, with 15 ms of jitter each. The dry run takes the same samples, with a lead of 60 ms.
"""

import sys
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from bench.amplifier import RATE_HZ, Amplifier, Crystal, Habits, Witness, recorded, start
from bench.recordings import dynamo
from bench.shared import confined_lsl
from rtspindle import detect, read_run, verify
from rtspindle.streams import lsl

RIGS = [
    (Habits(0.02, 0.015, "push"), 250),
    (Habits(0.02, 0.015, "count"), -250),
    (Habits(0.04, 0.015, "push"), -250),
    (Habits(0.04, 0.015, "count"), 250),
]
FROM_S = 2000  # where N2 deepens into N3
PROTOCOL = "slow-wave-phase"


def judge(run: Path, witness: Witness, crystal: Crystal, uv: NDArray[Any]) -> tuple[str, bool]:
    band = signal.butter(2, (0.5, 4), "bandpass", fs=RATE_HZ, output="sos")
    truth, (_, counts) = signal.hilbert(signal.sosfiltfilt(band, uv)), recorded(run)
    played = uv[counts[0] : counts[-1] + 1]
    dry = detect(played, rate_hz=RATE_HZ, protocol=PROTOCOL, settings={"hardware.lead_s": 0.06})
    dry_at = counts[0] + RATE_HZ * dry.stimuli.query("status == 'active'")["onset"].to_numpy()
    live_at = crystal.index_at(np.array([at_s for at_s, _ in witness.fired]))
    live_deg, dry_deg = (
        np.degrees(np.angle(np.exp(1j * np.angle(truth[np.rint(at).astype(int)])).mean()))
        for at in (live_at, dry_at)
    )
    errors_ms, share = 1000 * np.abs(witness.errors_s(run, crystal)), len(live_at) / len(dry_at)
    lead_s = float(read_run(run).commands.query("trial_type == 'lead'")["value"].iloc[-1])
    text = (
        f"lead {1000 * lead_s:.0f} ms, {len(live_at)} pulses to the dry run's {len(dry_at)} "
        f"({share:.2f}), median error {np.median(errors_ms):.1f} ms (most {errors_ms.max():.1f}), "
        f"phase {live_deg:+.1f}° to {dry_deg:+.1f}°"
    )
    holds = share >= 0.85 and np.median(errors_ms) <= 5 and abs(live_deg - dry_deg) <= 8
    return text, bool(holds and verify(run))


def main(data: Path, duration_s: float) -> None:
    night = dynamo(data / "dynamo")
    stretch = night.uv[FROM_S * night.rate_hz :][: round((duration_s + 120) * night.rate_hz)]
    uv, runs, failures = signal.resample_poly(stretch, RATE_HZ, night.rate_hz), [], 0
    with confined_lsl(), TemporaryDirectory() as scratch, ExitStack() as stack:
        for number, (habits, ppm) in enumerate(RIGS):
            name, endpoint = f"rtspindle-timing-{number}", f"tcp://127.0.0.1:{5793 + number}"
            run, crystal = Path(scratch, name), Crystal(lsl.library().local_clock(), ppm)
            amplifier = Amplifier(name, uv, crystal, habits, run.with_suffix(".sent"))
            stack.callback(amplifier.kill)
            amplifier.do("start")
            service = start(
                *("run", "--profile", "scalp-eeg", "--protocol", PROTOCOL, "--armed"),
                *("--stream", name, "--publish", endpoint, "--duration", duration_s, "--out", run),
                log=run.with_suffix(".log"),
            )
            stack.callback(service.kill)
            runs.append((service, run, stack.enter_context(closing(Witness(endpoint))), crystal))
        for service, *_ in runs:
            service.wait()
        for (habits, ppm), (_, run, witness, crystal) in zip(RIGS, runs, strict=True):
            text, holds = judge(run, witness, crystal, uv)
            rig = f"{1000 * habits.block_s:.0f} ms blocks, {habits.stamps} stamps, {ppm:+} ppm"
            print("ok    " if holds else "FAILED", f"{rig}: {text}")
            failures += not holds
    sys.exit(failures > 0)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), float(sys.argv[2]) if len(sys.argv) > 2 else 600)
