"""`detect` on an EDF of 64 channels at 500 Hz, beside YASA. Needs the `bench` group.

    python -m bench.offline_speed [MINUTES] [SHORT_MINUTES]

Each is a whole process, from its start to its tables on disk. YASA reads the file through MNE and
finds spindles and slow waves, with its defaults. Both get MINUTES of simulated NREM, and the target
is set for 60. Then `detect` gets SHORT_MINUTES, and ten times that. The files repeat two minutes of
signal, take 3.8 MB a minute, and go in the temporary folder.
"""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import NamedTuple

import edfio
import numpy as np
import psutil

from bench.shared import at_least, at_most, sleep
from rtspindle.engine import compile_engine

CHANNELS, RATE_HZ, REPEATED_S = 64, 500, 120
OVER_YASA, LONGER_TIME, LONGER_MEMORY = 15, 11, 1.2
RECORD_COUNT = slice(236, 244)  # in an EDF's header
YASA = """
import sys, mne, yasa
raw = mne.io.read_raw_edf(sys.argv[1], preload=True, verbose="error")
for detect in (yasa.spindles_detect, yasa.sw_detect):
    if (found := detect(raw, verbose="error")) is not None:
        found.summary().to_csv(f"{sys.argv[1]}.{detect.__name__}.csv")
"""


class Cost(NamedTuple):
    seconds: float
    memory_mb: float


def write_seed(path: Path) -> bytes:
    """An EDF in records of one second. Each copy of a channel is shifted in time."""
    night = sleep(REPEATED_S, RATE_HZ).astype(float)
    signals = [
        edfio.EdfSignal(
            np.roll(night[:, index % night.shape[1]], 7 * RATE_HZ * (index // night.shape[1])),
            RATE_HZ,
            label=f"EEG{index + 1}",
            physical_dimension="uV",
        )
        for index in range(CHANNELS)
    ]
    edfio.Edf(signals, data_record_duration=1).write(path)
    return path.read_bytes()


def write_night(path: Path, seed: bytes, seconds: int) -> Path:
    header, records = bytearray(seed[: 256 * (CHANNELS + 1)]), seed[256 * (CHANNELS + 1) :]
    header[RECORD_COUNT] = b"%-8d" % seconds
    with path.open("wb") as file:
        file.write(header)
        for start_s in range(0, seconds, REPEATED_S):
            file.write(records[: (seconds - start_s) * (len(records) // REPEATED_S)])
    return path


def cost_of(name: str, *arguments: str | Path) -> Cost:
    """Memory is the most that was resident, looked at 50 times a second."""
    start_s, most = time.perf_counter(), 0
    with (
        TemporaryFile() as log,
        subprocess.Popen([sys.executable, *arguments], stdout=log, stderr=log) as process,
    ):
        watched = psutil.Process(process.pid)
        while process.poll() is None:
            with suppress(psutil.Error):
                most = max(most, watched.memory_info().rss)
            time.sleep(0.02)
        if process.returncode:
            log.seek(0)
            sys.stderr.buffer.write(log.read())
            sys.exit(
                f"{name} ended with {process.returncode}. If memory ran out, try fewer minutes."
            )
    cost = Cost(time.perf_counter() - start_s, most / 1e6)
    print(f"{name:<24}{cost.seconds:>8.2f} s{cost.memory_mb:>8.0f} MB", flush=True)
    return cost


def main(minutes: float = 10, short_minutes: float = 6) -> None:
    compile_engine()
    with TemporaryDirectory() as folder:
        seed, nights, ours = write_seed(Path(folder, "seed.edf")), {}, {}
        for length in dict.fromkeys((short_minutes, 10 * short_minutes, minutes)):
            night = nights[length] = write_night(
                Path(folder, f"{length}.edf"), seed, round(60 * length)
            )
            command = "detect", night, "--profile", "scalp-eeg", "--out", night.with_suffix(".run")
            ours[length] = cost_of(f"rtspindle, {length:g} min", "-m", "rtspindle", *command)
        short, long = ours[short_minutes], ours[10 * short_minutes]
        print("ten times the length, time:", at_most(long.seconds / short.seconds, LONGER_TIME))
        print("and memory:", at_most(long.memory_mb / short.memory_mb, LONGER_MEMORY), flush=True)
        theirs = cost_of(f"YASA, {minutes:g} min", "-c", YASA, nights[minutes])
    ratio = theirs.seconds / ours[minutes].seconds
    print(f"YASA / rtspindle at {minutes:g} min:", at_least(ratio, OVER_YASA))


if __name__ == "__main__":
    main(*map(float, sys.argv[1:3]))
