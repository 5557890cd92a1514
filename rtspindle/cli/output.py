"""Print for people. Results go to stdout and the rest to stderr; a user's text is never markup."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rtspindle.errors import listing

if TYPE_CHECKING:
    from rtspindle.offline.detect import Job
    from rtspindle.runs.manifest import ChannelTotals, Manifest, Summary

_SUMMARISED_CHANNELS = 64


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Without the characters that would command a terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else "?" for c in text)


def quoted(path: object) -> str:
    """For a command to copy. Double quotes suit every system's shell."""
    return f'"{path}"' if " " in str(path) else str(path)


def discard() -> None:
    """Write into nothing from now on, as there is no one to read it."""
    for stream in (sys.stdout, sys.stderr):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def say_notes(notes: Iterable[str]) -> None:
    for note in notes:
        say(f"note: {note}")


def print_table(
    heads: Sequence[str], rows: Iterable[Sequence[object]], numbers_from: int = 99
) -> None:
    """Never wrapped or cut. Columns from `numbers_from` on are set to the right."""
    from rich.console import Console
    from rich.table import Column, Table

    columns = (
        Column(head, justify="right" if index >= numbers_from else "left")
        for index, head in enumerate(heads)
    )
    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(printable(str(cell)) for cell in row))
    Console(markup=False, emoji=False, highlight=False, width=1000).print(table)


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the share that is done. Only a terminal shows the bar."""
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task(description, total=1)
        yield lambda share: progress.update(task, completed=share)


def announce_compilation() -> None:
    from rtspindle.engine import compile_engine

    compile_engine(lambda: say("Compiling the engine for this computer. This happens only once."))


def introduce(job: "Job") -> list[str]:
    """Say what is about to run, and return the notes that have been said."""
    say(job.engine.describe())
    say_notes(notes := job.notes)
    announce_compilation()
    return notes


def shown(value: float | None, number_format: str) -> str:
    return "-" if value is None else format(value, number_format)


def clock_text(seconds: float) -> str:
    minutes, seconds = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"


def print_summary(manifest: "Manifest") -> None:
    """What a finished run found on each channel."""
    summary = manifest.totals
    duration_s, nrem_s = summary.duration_s, summary.state_s.get("nrem", 0)
    gaps = f", and {gap_s:.1f} s missing" if (gap_s := summary.state_s.get("gap")) else ""
    print(f"{clock_text(duration_s)} of signal, with {clock_text(nrem_s)} of NREM{gaps}.")

    def count(channel: "ChannelTotals", kind: str) -> str:
        per_minute = f" ({60 * channel.confirmed_in_nrem[kind] / nrem_s:.1f}/min)" if nrem_s else ""
        return f"{channel.confirmed[kind]}{per_minute}"

    def flagged(channel: "ChannelTotals") -> str:
        if not (flags := channel.flagged_s):
            return "-"
        return f"{sum(flags.values()) / duration_s:.1%} {max(flags, key=flags.__getitem__)}"

    channels = summary.channels
    kinds = list(next(iter(channels.values())).confirmed)
    rows = [
        (
            name,
            *(count(each, kind) for kind in kinds),
            shown(each.spindle_hz, ".1f"),
            flagged(each),
        )
        for name, each in channels.items()
    ]
    heads = ("channel", *(kind.replace("_", " ") + "s" for kind in kinds), "spindle Hz", "flagged")
    print_table(heads, rows[:_SUMMARISED_CHANNELS], numbers_from=1)
    if len(rows) > _SUMMARISED_CHANNELS:
        print(f"{len(rows) - _SUMMARISED_CHANNELS} more channels are in run.json.")
    print("Counts are of confirmed events in any state; rates are of those in NREM.")
    if protocol := manifest.settings().protocol:
        print(_pulses_text(summary, blinded=protocol.blinded))
    for kind in kinds:
        if unqualified := [name for name, each in channels.items() if kind in each.unqualified]:
            say(f"warning: {listing(unqualified)} did not qualify, so {kind}s there were rejected.")


def _pulses_text(summary: "Summary", *, blinded: bool) -> str:
    """Only active pulses have deliveries, so a blinded run shows none."""
    pulses, withheld, deliveries = summary.pulses, summary.withheld, summary.deliveries
    given = f"{pulses.get('active', 0)} active, {pulses.get('sham', 0)} sham"
    if blinded:
        given = f"{sum(pulses.values())} active or sham"
    text = f"Pulses: {given}, {sum(withheld.values())} withheld"
    text += f" ({_counted(withheld)})." if withheld else "."
    if deliveries and not blinded:
        text += f" Deliveries: {_counted(deliveries)}."
    return text


def _counted(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{n} {name}" for name, n in sorted(counts.items(), key=lambda item: -item[1]))


def print_latency(manifest: "Manifest") -> None:
    if not (latency := manifest.latency):
        return
    rows = [
        (stage, *(f"{1000 * each_s:.2f}" for each_s in (figures.median, figures.p95, figures.max)))
        for stage, figures in sorted(latency.stages_s.items(), key=lambda item: " " not in item[0])
    ]
    if rows:
        print()
        print_table(("latency, ms", "median", "p95", "max"), rows, numbers_from=1)
        print(f"{latency.late} of {latency.messages} messages were over budget.")
