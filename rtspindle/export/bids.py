"""Add a run to a BIDS dataset. mne-bids writes it, from the run's EDF+."""

import re
import warnings
from contextlib import AbstractContextManager, nullcontext
from datetime import UTC
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np

from rtspindle import __version__
from rtspindle.config.load import PathArgument
from rtspindle.config.signal import Montage
from rtspindle.engine.montage import channel_types
from rtspindle.errors import UserError
from rtspindle.export.edf_plus import edf_labels
from rtspindle.export.run import write_edf
from rtspindle.runs.run import RunArgument, as_run, first_sample_utc, manifest_of

LONG_SAMPLES = 1 << 24


def export_bids(
    folder: RunArgument,
    root: PathArgument,
    *,
    subject: str | None = None,
    session: str | None = None,
    task: str = "sleep",
    source: PathArgument | None = None,
    unblind: bool = False,
) -> tuple[Path, list[str]]:
    """Add a run's signal and annotations to the dataset at `root`, which may be new.

    Return the recording's path, and notes. The subject is the run's own, and the session is the
    number of a `night-N` folder, unless they are given. No recording is ever overwritten.
    """
    try:
        import mne
        import mne_bids
    except ImportError:
        raise UserError("BIDS needs a further package. Install it: pip install mne-bids") from None
    run = as_run(folder)
    manifest, kept_in = manifest_of(run), run.folder
    config = manifest.settings()
    subject = subject or manifest.subject
    if not subject:
        raise UserError("The run does not say who slept. Give a --subject.")
    numbered = re.fullmatch(r"night-(\d+)", kept_in.resolve().name if kept_in else "")
    if numbered and not session:
        session = numbered[1]
    names = {"subject": subject, "session": session, "task": task}
    datatype = "ieeg" if config.profile == "clinical-seeg" else "eeg"
    labels = {entity: _label(entity, name) for entity, name in names.items() if name}
    place = mne_bids.BIDSPath(
        root=root, datatype=datatype, suffix=datatype, extension=".edf", **labels
    )
    _check_place(Path(root), Path(place.fpath))
    with TemporaryDirectory() as scratch, warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore")  # they are of positions and units that no run knows
        edf = Path(scratch, "run.edf")
        source_labels, notes = write_edf(run, edf, source, unblind)
        del run  # MNE needs the room: it holds every annotation several times over
        raw = mne.io.read_raw_edf(edf, stim_channel=None)
        of_brain = "seeg" if datatype == "ieeg" else "eeg"
        raw.set_channel_types(_types(config.montage, source_labels, of_brain))
        if manifest.source.live:  # the EDF has local time, which MNE would take for UTC
            raw.set_meas_date(first_sample_utc(manifest, kept_in).astimezone(UTC))
        mains_hz = config.mains.frequencies_hz
        raw.info["line_freq"] = mains_hz[0] if len(mains_hz) == 1 else None
        is_new = not Path(root, "dataset_description.json").exists()
        with _without_every_time(type(raw)) if raw.n_times > LONG_SAMPLES else nullcontext():
            written = mne_bids.write_raw_bids(raw, place)
        if is_new:
            made_by = [{"Name": "rtspindle", "Version": __version__}]
            name = Path(root).resolve().name
            mne_bids.make_dataset_description(
                path=root, name=name, generated_by=made_by, overwrite=True
            )
    renamed = (
        f'The {key} is "{labels[key]}" in BIDS.' for key in labels if labels[key] != names[key]
    )
    return Path(written.fpath), [*notes, *renamed]


def _without_every_time(raw_class: type) -> AbstractContextManager[object]:
    """mne-bids asks twice for the time of every sample, which is 4 GB for a week.

    It uses only the first and the last, so while it writes, those are all that there are.
    """
    ends_s = property(lambda raw: np.array([0, raw.n_times - 1]) / raw.info["sfreq"])
    return patch.object(raw_class, "times", ends_s)


def _label(entity: str, name: str) -> str:
    if not (label := re.sub("[^A-Za-z0-9]", "", name.removeprefix(f"{entity[:3]}-"))):
        raise UserError(f'A BIDS {entity} needs letters or digits, and "{name}" has none.')
    return label


def _check_place(root: Path, recording: Path) -> None:
    if recording.exists():
        raise UserError(f"{recording} exists, and export never overwrites. Give another --session.")
    is_dataset = (root / "dataset_description.json").is_file()
    if root.exists() and not is_dataset and (root.is_file() or any(root.iterdir())):
        raise UserError(f"{root} is neither a BIDS dataset nor an empty folder. Choose another.")


def _types(montage: Montage, labels: list[str], of_brain: str) -> dict[str, Any]:
    """By each channel's label in the EDF."""
    kinds = {"eeg": of_brain, "unknown": of_brain, "emg": "emg", "eog": "eog", "other": "misc"}
    types = channel_types(montage, labels)
    pairs = zip(edf_labels(labels), labels, strict=True)
    return {short: kinds[types[label]] for short, label in pairs}
