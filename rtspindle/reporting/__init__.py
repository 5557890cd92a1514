"""The morning report: one HTML file about a run, which needs nothing beside it."""

from collections.abc import Callable
from pathlib import Path

from rtspindle.analysis.night import Night
from rtspindle.analysis.pulses import given_trains, is_blinded, pulses_of
from rtspindle.config.load import PathArgument
from rtspindle.errors import UserError
from rtspindle.reporting import (
    channels,
    events,
    latency,
    methods,
    overview,
    quality,
    stimuli,
    triggers,
)
from rtspindle.reporting.page import Section, render
from rtspindle.reporting.signals import read_signals
from rtspindle.reporting.style import styled
from rtspindle.runs.run import RunArgument, as_run, folder_of

_READING_SHARE = 0.5  # of the progress bar


def report(
    folder: RunArgument,
    *,
    out: PathArgument | None = None,
    source: PathArgument | None = None,
    unblind: bool = False,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Path:
    """Write a run's report.html, or else the new file `out`, and return its path.

    `source` is the recording, if it is not where the run left it. A blinded run's conditions are
    left out, unless `unblind` is given.
    """
    night = Night(as_run(folder))
    path = Path(out) if out else folder_of(folder) / "report.html"
    if out and path.exists():
        raise UserError(f"{path} exists already. Choose another --out.")
    blinded = is_blinded(night.run, unblind=unblind)
    pulses = given_trains(pulses_of(night.run))
    signals = read_signals(
        night,
        pulses[:0] if blinded else pulses,
        Path(source) if source else None,
        lambda share: on_progress(_READING_SHARE * share),
    )
    parts = {
        "The night": overview.blocks(night, signals),
        "Events": events.blocks(night, signals),
        "Triggers": triggers.blocks(night),
        "Timing and coupling": events.timing_blocks(night, signals),
        "Between channels": channels.blocks(night),
        "Stimuli": stimuli.blocks(night, signals, blinded=blinded),
        "Latency": latency.blocks(night),
        "Signal quality": quality.blocks(night),
        "Methods": methods.blocks(night, blinded=blinded),
    }
    sections = []
    with styled():  # the parts are generators, and draw only now
        for done, (title, blocks) in enumerate(parts.items(), 1):
            sections.append(Section(title, list(blocks)))
            on_progress(_READING_SHARE + (1 - _READING_SHARE) * done / len(parts))
    try:
        path.write_bytes(render(*overview.heading(night), sections).encode(errors="replace"))
    except OSError as error:
        raise UserError(f"Cannot write {path}: {error.strerror}. Choose another --out.") from None
    return path
