"""What the benchmarks of whole processes share: long files, and what a process costs."""

import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

import edfio
import numpy as np
import psutil

from bench.shared import Block

RECORD_COUNT = slice(236, 244)  # in an EDF's header


class Cost(NamedTuple):
    seconds: float
    memory_mb: float


def shifted_copies(night: Block, rate_hz: int, channels: int) -> tuple[Block, list[str]]:
    """More channels, and their labels. Each copy of a channel is shifted in time."""
    places = (divmod(index, night.shape[1]) for index in range(channels))
    columns = [np.roll(night[:, column], 7 * rate_hz * copy) for copy, column in places]
    return np.column_stack(columns), [f"EEG{index + 1}" for index in range(channels)]


def write_night(path: Path, seed: Block, labels: Sequence[str], rate_hz: int, seconds: int) -> Path:
    """An EDF in records of one second, which repeats the seed."""
    signals = [
        edfio.EdfSignal(column.astype(float), rate_hz, label=label, physical_dimension="uV")
        for column, label in zip(seed.T, labels, strict=True)
    ]
    content, size = edfio.Edf(signals, data_record_duration=1).to_bytes(), 256 * (len(labels) + 1)
    header, records, seed_s = bytearray(content[:size]), content[size:], len(seed) // rate_hz
    header[RECORD_COUNT] = b"%-8d" % seconds
    with path.open("wb") as file:
        file.write(header)
        for start_s in range(0, seconds, seed_s):
            file.write(records[: (seconds - start_s) * (len(records) // seed_s)])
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
