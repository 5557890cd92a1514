"""The peak memory and the time of every command that reads a recording, on long and wide ones.

    python -m bench.long_recordings [mouse | wide] [SHARE]

`mouse` is 7 days of two EEG channels and an EMG at 400 Hz, in cycles of simulated wake, NREM and
REM, under `rodent-trough`. `wide` is 8 hours of simulated NREM on 128 channels at 250 Hz. SHARE
shortens either. Each is an EDF in the temporary folder, which needs 10 GB. Every command is a whole
process, and runs on a tenth of the length too. `export --bids` needs the extra `bids`.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.processes import Cost, cost_of, shifted_copies, write_night
from bench.shared import at_most, sleep
from rtspindle import simulate
from rtspindle.engine import compile_engine

MOST_MB, LONGER_TIME = 2000, 11
HOURS = {"mouse": 7 * 24, "wide": 8}
OPTIONS = {"mouse": ("--profile", "pinnacle-8202"), "wide": ("--profile", "scalp-eeg")}
PROTOCOLS = {
    "mouse": ("--protocol", "rodent-trough", "--set", "protocol.channels=EEG1"),
    "wide": (),
}
PAPERS = {"mouse": "uygun2019", "wide": "andrillon2011"}


def write(kind: str, path: Path, seconds: int) -> Path:
    if kind == "wide":
        return write_night(path, *shifted_copies(sleep(600, 250), 250, 128), 250, seconds)
    mouse = simulate(
        "pinnacle-8202", 1200, stages=[("wake", 500), ("nrem", 600), ("rem", 100)], rate_hz=400
    )
    return write_night(path, mouse.samples, mouse.labels, 400, seconds)


def costs(kind: str, seconds: int) -> dict[str, Cost]:
    with TemporaryDirectory() as scratch:
        folder, options = Path(scratch), OPTIONS[kind]
        night, run = write(kind, folder / "night.edf", seconds), folder / "run"
        commands: dict[str, tuple[str | Path, ...]] = {
            "detect": ("detect", night, *options, *PROTOCOLS[kind], "--out", run),
            "analyse": ("analyse", run),
            "report": ("report", run),
            "export": ("export", run, "--bids", folder / "bids", "--subject", "1"),
            "calibrate": ("calibrate", night, *options, "--out", folder / "calibration.toml"),
            "compare": ("compare", night, *options, "--preset", PAPERS[kind]),
        }
        return {
            name: cost_of(f"{name}, {seconds / 3600:.3g} h", "-m", "rtspindle", *command)
            for name, command in commands.items()
        }


def main(kind: str = "mouse", share: str = "1") -> None:
    compile_engine()
    seconds = round(3600 * HOURS[kind] * float(share))
    short, long = costs(kind, seconds // 10), costs(kind, seconds)
    for name, cost in long.items():
        memory = at_most(cost.memory_mb / 1000, MOST_MB / 1000)
        longer = at_most(cost.seconds / short[name].seconds, LONGER_TIME)
        print(f"{name:<12}GB: {memory}; ten times the length, time: {longer}")


if __name__ == "__main__":
    main(*sys.argv[1:3])
