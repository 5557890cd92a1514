"""A run for other programs: its events as MNE annotations, and its signal with them as EDF+."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from rtspindle.config.load import PathArgument
from rtspindle.errors import UserError, listing
from rtspindle.export.annotations import annotations_of, notes_on_pulses
from rtspindle.export.edf_plus import Layout, edf_labels, write_edf_plus
from rtspindle.files.recording import PIECE_VALUES
from rtspindle.messages import Gap
from rtspindle.offline.signal import Signal, signal_of
from rtspindle.runs.run import Run, RunArgument, as_run, manifest_of

_COARSE_UV = 0.5
_LONGEST_GAP_S = 86_400


def export_annotations(run: RunArgument, out: PathArgument, *, unblind: bool = False) -> None:
    """Write the confirmed events, pulses, NREM and gaps as a .txt for `mne.read_annotations`.

    An event is described as `spindle/C3`, and a pulse starts with `stimulus/active` or
    `stimulus/sham`. In a blinded run it is `stimulus/blinded`, unless `unblind` is given. An
    existing file is never overwritten.
    """
    if Path(out).suffix != ".txt":
        raise UserError(f"MNE tells the format by its name, so {out} must end in .txt.")
    annotations = annotations_of(as_run(run), unblind=unblind)
    with _new_file(Path(out)) as file:
        file.write(b"# MNE-Annotations\n# onset, duration, description\n")
        for onset_s, duration_s, text in annotations:
            if text.startswith("stimulus/"):  # two names in another script must stay two
                text = text.encode("ascii", "backslashreplace").decode()
            plain = re.sub(r"[,#]|[^ -~]", "_", text)  # MNE's text has no quoting, and is ASCII
            file.write(f"{onset_s:.6f},{duration_s:.6f},{plain}\n".encode())


def export_edf(
    folder: RunArgument,
    out: PathArgument,
    *,
    source: PathArgument | None = None,
    unblind: bool = False,
) -> list[str]:
    """Write a run's signal and annotations as EDF+, and return notes on what it could not hold.

    Gaps are filled with zeros, so that times are right in every reader. An offline run's signal is
    read from its recording, which is `source` if that has moved.
    An existing file is never overwritten.
    """
    return write_edf(as_run(folder), Path(out), source, unblind)[1]


def write_edf(
    run: Run, out: Path, source: PathArgument | None, unblind: bool
) -> tuple[list[str], list[str]]:
    """Return the labels as the source has them, and the notes."""
    signal = _signal_of(run, source)
    with _new_file(out) as file:
        layout, notes = _survey(signal, run)
        write_edf_plus(file, layout, _without_gaps(signal), annotations_of(run, unblind=unblind))
    notes += notes_on_pulses(run, unblind=unblind)
    return signal.labels, [*notes, *signal.recording.notes, *signal.rate_notes]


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


def _signal_of(run: Run, source: PathArgument | None) -> Signal:
    manifest = manifest_of(run)
    config, is_live = manifest.settings(), manifest.source.live
    try:
        return signal_of(run, Path(source) if source else None, config, whole=is_live)
    except UserError as error:
        if source or is_live:
            raise
        raise UserError(f"{error} Name it with --source, or export only --annotations.") from None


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


def _survey(signal: Signal, run: Run) -> tuple[Layout, list[str]]:
    """Read the signal through, for its length and its range."""
    labels, samples, manifest = np.array(signal.labels), 0, manifest_of(run)
    lows, highs, holed = np.zeros(len(labels)), np.zeros(len(labels)), np.zeros(len(labels), bool)
    for block in _without_gaps(signal):
        finite = np.isfinite(block)
        lows = np.minimum(lows, block.min(axis=0, where=finite, initial=0))
        highs = np.maximum(highs, block.max(axis=0, where=finite, initial=0))
        holed |= ~finite.all(axis=0)
        samples += len(block)
    summary, duration_s = manifest.summary, samples / signal.rate_hz
    if not samples:
        raise UserError(f"{signal.name} has no samples to export.")
    if not manifest.source.live and summary and abs(summary.duration_s - duration_s) > 1e-3:
        raise UserError(f"{signal.name} has changed in length since the run. Run detect again.")
    start = run.start or signal.recording.start
    layout = Layout(signal.labels, signal.rate_hz, samples, lows, highs, start)
    renamed = labels != np.array(edf_labels(signal.labels))
    faults = {
        "Samples that were not numbers are written as 0 in": holed,
        f"The range leaves steps of more than {_COARSE_UV} µV in": layout.steps_uv > _COARSE_UV,
        "To fit 16 characters of ASCII, the label is changed for": renamed,
    }
    return layout, [f"{text} {listing(labels[own])}." for text, own in faults.items() if own.any()]
