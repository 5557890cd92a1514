"""Find a study's nights, and measure each."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from rtspindle.analysis.night import Night
from rtspindle.analysis.pulses import comparable_trains, pulses_of
from rtspindle.analysis.responses import Responses, Windows, measure_responses
from rtspindle.engine.montage import find_label
from rtspindle.errors import UserError
from rtspindle.runs.folder import RAW_FILE
from rtspindle.runs.run import Run, manifest_of

ALL_BLOCKS = "all"


def find_runs(places: Sequence[Path]) -> list[Path]:
    """Each place is a run folder, or holds some at any depth."""
    found: dict[Path, Path] = {}
    for place in places:
        if not (own := list(_runs_in(place))):
            raise UserError(f"{place} is no run folder, and holds none.")
        found |= {path.resolve(): path for path in own}
    return list(found.values())


def _runs_in(folder: Path) -> Iterator[Path]:
    if (folder / "run.json").is_file() or (folder / RAW_FILE).is_file():
        yield folder
        return
    for inner in sorted(folder.glob("*/")):
        if not inner.name.endswith("-simulated") and not inner.is_symlink():  # no rehearsals
            yield from _runs_in(inner)


def measure_night(run: Run, folder: Path, windows: Windows, channel: str | None) -> Responses:
    """Of each train that was given, or was sham."""
    night, trains = Night(run), comparable_trains(pulses_of(run))
    assert night.served.protocol
    if channel:
        channel = find_label(channel, night.channels, str(folder))
    block = trains["trial_type"] if night.served.protocol.blocks else ALL_BLOCKS
    trains = trains.assign(subject=manifest_of(run).subject, run=str(folder), block=block)
    with ExitStack() as stack:
        only = [channel] if channel else night.served.protocol.channels
        traces = night.open(None, stack, only)
        return measure_responses(night, traces, trains, windows, channel)
