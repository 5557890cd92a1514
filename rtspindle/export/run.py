"""A run for other programs: its events as MNE annotations, and its signal with them as EDF+."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from rtspindle.config.load import PathArgument, validate
from rtspindle.errors import UserError, listing
from rtspindle.export.annotations import annotations_of, notes_on_pulses
from rtspindle.export.edf_plus import Layout, edf_labels, write_edf_plus
from rtspindle.files.recording import PIECE_VALUES
from rtspindle.messages import Gap
from rtspindle.offline.signal import Signal, open_recording
from rtspindle.runs.folder import Info
from rtspindle.runs.run import Run, read_run

_COARSE_UV = 0.5
_LONGEST_GAP_S = 86_400


def export_annotations(
    run: Run | PathArgument, out: PathArgument, *, unblind: bool = False
) -> None:
    """Write the confirmed events, pulses, NREM and gaps as a .txt for `mne.read_annotations`.

    An event is described as `spindle/C3`, and a pulse starts with `stimulus/active` or
    `stimulus/sham`. In a blinded run it is `stimulus/blinded`, unless `unblind` is given. An
    existing file is never overwritten.
    """
    if Path(out).suffix != ".txt":
        raise UserError(f"MNE tells the format by its name, so {out} must end in .txt.")
    annotations = annotations_of(run if isinstance(run, Run) else read_run(run), unblind=unblind)
    with _new_file(Path(out)) as file:
        file.write(b"# MNE-Annotations\n# onset, duration, description\n")
        for onset_s, duration_s, text in annotations:
            if text.startswith("stimulus/"):  # two names in another script must stay two
                text = text.encode("ascii", "backslashreplace").decode()
            plain = re.sub(r"[,#]|[^ -~]", "_", text)  # MNE's text has no quoting, and is ASCII
            file.write(f"{onset_s:.6f},{duration_s:.6f},{plain}\n".encode())


def export_edf(folder: PathArgument, out: PathArgument, *, unblind: bool = False) -> list[str]:
    """Write a run's signal and annotations as EDF+, and return notes on what it could not hold.

    Gaps are filled with zeros, so that times are right in every reader. An offline run's signal is
    read from its source. An existing file is never overwritten.
    """
    return write_edf(Path(folder), Path(out), unblind)[1]


def write_edf(folder: Path, out: Path, unblind: bool) -> tuple[list[str], list[str]]:
    """Return the labels as the source has them, and the notes."""
    run = read_run(folder)
    signal = _signal_of(folder, run.info)
    with _new_file(out) as file:
        layout, notes = _survey(signal, run.info)
        write_edf_plus(file, layout, _without_gaps(signal), annotations_of(run, unblind=unblind))
    notes += notes_on_pulses(run, unblind=unblind)
    return signal.labels, [*signal.recording.notes, *signal.rate_notes, *notes]


def check_new(path: Path) -> None:
    if path.exists():
        raise UserError(f"{path} exists, and export never overwrites. Choose another name.")


@contextmanager
def _new_file(path: Path) -> Iterator[BinaryIO]:
    """If writing fails, nothing is left."""
    check_new(path)
    try:
        file = path.open("xb")
    except OSError as error:
        raise UserError(f"Cannot write {path}: {error.strerror}. Choose another name.") from None
    try:
        with file:
            yield file
    except BaseException:
        path.unlink()
        raise


def _signal_of(folder: Path, info: Info) -> Signal:
    source, config = info["source"], validate(info["config"])
    if source["live"]:
        return Signal(open_recording(folder), config, None, whole=True)
    if not source.get("path") or not Path(source["path"]).exists():
        origin = f"{source['path']}, which is no longer there" if source.get("path") else "an array"
        raise UserError(f"{folder} was made from {origin}. Only --annotations can be exported.")
    recording = open_recording(Path(source["path"]), None, config.stream.name)
    return Signal(recording, config, source["rate_hz"])


def _without_gaps(signal: Signal) -> Iterator[NDArray[np.float32]]:
    width = len(signal.labels)
    step = max(1, PIECE_VALUES // width)
    for piece in signal.pieces():
        if isinstance(piece, np.ndarray):
            yield piece
        elif isinstance(piece, Gap):
            if piece.samples > _LONGEST_GAP_S * signal.rate_hz:
                raise UserError(
                    f"{signal.name} has a gap of more than a day, too long to fill. "
                    "Only --annotations can be exported."
                )
            for start in range(0, piece.samples, step):
                yield np.zeros((min(step, piece.samples - start), width), np.float32)


def _survey(signal: Signal, info: Info) -> tuple[Layout, list[str]]:
    """Read the signal through, for its length and its range."""
    labels, samples = np.array(signal.labels), 0
    lows, highs, holed = np.zeros(len(labels)), np.zeros(len(labels)), np.zeros(len(labels), bool)
    for block in _without_gaps(signal):
        finite = np.isfinite(block)
        lows = np.minimum(lows, block.min(axis=0, where=finite, initial=0))
        highs = np.maximum(highs, block.max(axis=0, where=finite, initial=0))
        holed, samples = holed | ~finite.all(axis=0), samples + len(block)
    is_live, duration_s = info["source"]["live"], samples / signal.rate_hz
    if not samples:
        raise UserError(f"{signal.name} has no samples to export.")
    if not is_live and info["summary"] and abs(info["summary"]["duration_s"] - duration_s) > 1e-3:
        raise UserError(f"{signal.name} has changed in length since the run. Run detect again.")
    start = datetime.fromisoformat(info["started_utc"]) if is_live else None
    layout = Layout(signal.labels, signal.rate_hz, samples, lows, highs, start)
    faults = {
        "Samples that were not numbers are written as 0 in": holed,
        f"The range leaves steps of more than {_COARSE_UV} µV in": layout.steps_uv > _COARSE_UV,
        "To fit 16 characters of ASCII, the label is changed for": labels
        != np.array(edf_labels(signal.labels)),
    }
    return layout, [f"{text} {listing(labels[own])}." for text, own in faults.items() if own.any()]
