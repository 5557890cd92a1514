"""Reprocess a live run's raw samples, and compare the tables byte for byte."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory

from rtspindle.offline.detect import Job
from rtspindle.offline.signal import Signal, open_recording
from rtspindle.runs.columns import TABLES
from rtspindle.runs.folder import read_manifest
from rtspindle.runs.held import current
from rtspindle.runs.manifest import software
from rtspindle.runs.migrations import absent_tables
from rtspindle.runs.run import RunArgument, folder_of
from rtspindle.text import open_binary

_LATER_COLUMN = b"\tstimulus\n"  # which the stimuli.tsv of format 1 does not have


@dataclass(frozen=True)
class Difference:
    """The first line at which a table differs. None stands for the table's end."""

    table: str
    line: int
    live: str | None
    offline: str | None


@dataclass(frozen=True)
class Verification:
    """It is true if the tables are equal."""

    rows: dict[str, int]
    """How many rows of each table were found equal."""
    difference: Difference | None
    notes: tuple[str, ...]

    def __bool__(self) -> bool:
        return self.difference is None


def verify(
    folder: RunArgument, on_progress: Callable[[float], None] = lambda share: None
) -> Verification:
    """Check that a live run's tables follow from its raw samples and its configuration."""
    folder = folder_of(folder)
    manifest = read_manifest(folder)
    config, finished = manifest.settings(), bool(manifest.ended_utc)
    signal = Signal(open_recording(folder), config, None)
    notes = [
        f"The run used {name} {manifest.software.get(name)}, and this is {now}. "
        "Identical results are promised only for the same versions."
        for name, now in software().items()
        if manifest.software.get(name) != now
    ]
    if not finished:
        notes.append("The run did not end cleanly, so only the rows that it wrote are checked.")
    if not finished and manifest.resumed:
        notes.append("If it was killed while resuming, its earlier tables are in a subfolder.")
    if unrecorded := manifest.unrecorded_samples:
        notes.append(f"{unrecorded} samples could not be written, so the tables differ from there.")
    rows, differences = {}, []
    with TemporaryDirectory() as scratch:
        Job(signal, config).run(Path(scratch), on_progress=on_progress)
        for table in (f"{name}.tsv" for name in TABLES if name not in absent_tables(manifest)):
            rows[table], difference = _compare(
                current(folder / table), Path(scratch, table), finished
            )
            differences += [difference] if difference else []
    return Verification(rows, next(iter(differences), None), (*notes, *signal.recording.notes))


def _compare(live_path: Path, offline_path: Path, finished: bool) -> tuple[int, Difference | None]:
    rows, is_earlier = 0, False
    with open_binary(live_path) as live_lines, open_binary(offline_path) as offline_lines:
        for line, (live, offline) in enumerate(zip_longest(live_lines, offline_lines), 1):
            if not finished and not (live and live.endswith(b"\n")):
                break
            if line == 1 and live and offline:
                is_earlier = offline == live[:-1] + _LATER_COLUMN
            if offline and is_earlier:
                offline = offline.rpartition(b"\t")[0] + b"\n"
            if live != offline:
                return rows, Difference(live_path.name, line, _shown(live), _shown(offline))
            rows = line - 1
    return rows, None


def _shown(line: bytes | None) -> str | None:
    return None if line is None else line.decode(errors="replace").removesuffix("\n")
