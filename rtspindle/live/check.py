"""The look before lights-out: listen to a stream for a moment, and hold it against a profile."""

import shutil
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtspindle.config import Config
from rtspindle.engine import Engine, compile_engine
from rtspindle.engine.montage import resolve_montage
from rtspindle.errors import UserError, listing
from rtspindle.live.feed import Feed
from rtspindle.live.latency import filter_warnings
from rtspindle.live.timing import BlockWatch
from rtspindle.messages import FlagChange, Gap
from rtspindle.sources.channels import name_channels, scales_uv, to_microvolts, unless_ones

_NIGHT_H = 12
_RATE_TOLERANCE = 0.05
_MAINS_HZ = (50, 60)
_LOUD_MAINS_UV = 50
_SPECTRUM_S = 4  # of the last signal
_PATIENCE_S = 10
_SPARE_S = 0.01  # for the way to a stimulus client, and its notice


class Finding(NamedTuple):
    topic: str
    text: str
    ok: bool = True


@dataclass
class _Heard:
    arrivals_s: list[float] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)  # samples so far, at each arrival
    ages_s: list[float] = field(
        default_factory=list
    )  # of each block's first sample, once processed
    transports_s: list[float] = field(default_factory=list)
    blocks: list[NDArray[np.float32]] = field(default_factory=list)
    flags: dict[str, str] = field(default_factory=dict)
    missing: int = 0


def check(
    config: Config, *, duration_s: float = 10, out: str | PathLike[str] = ".", wait_s: float = 10
) -> list[Finding]:
    """Nothing is written or published. `out` is where the night is to go."""
    if not 4 <= duration_s <= 600:
        raise UserError(f"--duration must be from 4 to 600 seconds, not {duration_s:g}.")
    compile_engine()
    deadline_s = time.monotonic() + max(wait_s, 1)
    with closing(Feed(config.stream, lambda: time.monotonic() < deadline_s)) as feed:
        header, notes = feed.header, list[str]()
        labels, source = (
            name_channels(header.channels, config.hardware),
            f'The stream "{header.name}"',
        )
        engine = Engine(config, header.rate_hz, labels, source)
        scales = scales_uv(dict(zip(labels, header.channels, strict=True)), config.hardware, notes)
        heard = _listen(feed, engine, unless_ones(scales), duration_s)
    if len(heard.counts) < 2 or heard.counts[-1] < header.rate_hz:
        raise UserError(f"{source} is there, but sends next to no samples. Is the amplifier on?")
    brain = {channel.plus for channel in resolve_montage(config.montage, labels, source).brain}
    samples = np.vstack(heard.blocks)[:, [label in brain for label in labels]]
    return [
        Finding("stream", f'"{header.name}" from {header.host}. {engine.describe()}'),
        *_timing(heard, feed, config, engine),
        *_signal(samples, header.rate_hz, config, heard.flags, len(engine.channels)),
        _disk(Path(out), (feed.ring.samples[0].nbytes + 9) * header.rate_hz),
        *(Finding("note", note) for note in (*notes, *engine.notes)),
    ]


def _listen(
    feed: Feed, engine: Engine, scales: NDArray[np.float64] | None, duration_s: float
) -> _Heard:
    heard, reader = _Heard(), feed.ring.reader()
    feed.open()
    while (
        feed.connected
        and engine.samples < duration_s * engine.rate_hz
        and feed.clock() - feed.arrival_s < _PATIENCE_S
    ):
        for missing, until in feed.pull(0.1):
            heard.missing += missing
            engine.command(Gap(missing))
            block = to_microvolts(reader.view(until).samples, scales)
            changes = (m for m in engine.process(block) if isinstance(m, FlagChange))
            heard.flags |= {
                change.channel: change.flag for change in changes if change.flag != "ok"
            }
            heard.ages_s.append(feed.clock() - feed.timeline.time_s(engine.samples - len(block)))
            heard.transports_s.append(feed.arrival_s - feed.timeline.time_s(engine.samples - 1))
            heard.arrivals_s.append(feed.arrival_s)
            heard.counts.append(until)
            if engine.samples > (duration_s - _SPECTRUM_S) * engine.rate_hz or not feed.connected:
                heard.blocks.append(block.copy())
    heard.blocks = heard.blocks or [to_microvolts(feed.ring.samples[: feed.ring.written], scales)]
    return heard


def _timing(heard: _Heard, feed: Feed, config: Config, engine: Engine) -> Iterator[Finding]:
    declared_hz, budget_s = feed.header.rate_hz, config.budget.pipeline_s
    measured_hz = (
        np.polyfit(np.subtract(heard.arrivals_s, heard.arrivals_s[0]), heard.counts, 1)[0]
        / feed.speed
    )
    slowest, fastest = config.hardware.rate_range_hz
    right = (
        abs(measured_hz / declared_hz - 1) < _RATE_TOLERANCE and slowest <= declared_hz <= fastest
    )
    yield Finding(
        "rate", f"{declared_hz:g} Hz declared, and {measured_hz:.1f} Hz measured.", bool(right)
    )
    yield Finding("gaps", f"{heard.missing / declared_hz:.2f} s missing.", not heard.missing)
    blocks = BlockWatch(budget_s)
    for arrival_s in heard.arrivals_s:
        blocks.observe(arrival_s)
    block_s = blocks.block_s or float(np.median(np.diff(heard.arrivals_s)))
    yield Finding("blocks", f"One every {1000 * block_s:.1f} ms.", block_s <= budget_s)
    least_s, most_s = np.quantile(heard.transports_s, (0.05, 0.95))
    clock = "" if feed.timeline.stamps_trusted else " The stamps are not on LSL's clock."
    yield Finding(
        "jitter", f"90% of blocks arrive within {1000 * (most_s - least_s):.1f} ms.{clock}"
    )
    age_s, lead_s = float(np.quantile(heard.ages_s, 0.99)), config.hardware.lead_s or budget_s
    took = f"99% of samples are processed within {1000 * age_s:.1f} ms"
    yield Finding(
        "budget", f"{took}; budget.pipeline_s allows {1000 * budget_s:g}.", age_s <= budget_s
    )
    if config.protocol:
        text, enough_s = f"{took}; hardware.lead_s allows {1000 * lead_s:g}.", age_s + _SPARE_S
        if not age_s <= lead_s <= 2 * enough_s:
            text += f" Try --set hardware.lead_s={enough_s:.3f}"
        yield Finding("lead", text, age_s <= lead_s)
    yield from (Finding("budget", text, ok=False) for text in filter_warnings(config, engine))


def _signal(
    samples: NDArray[np.float32], rate_hz: float, config: Config, flags: dict[str, str], count: int
) -> Iterator[Finding]:
    finite = np.nan_to_num(samples.astype(float), posinf=0, neginf=0)
    window = np.hanning(len(finite))[:, None]
    spectrum = np.abs(np.fft.rfft((finite - finite.mean(axis=0)) * window, axis=0)) ** 2
    power, hz = (
        2 * spectrum / (len(finite) * np.sum(window**2)),
        np.fft.rfftfreq(len(finite), 1 / rate_hz),
    )

    def rms_uv(low_hz: float, high_hz: float) -> NDArray[np.float64]:
        return np.asarray(np.sqrt(power[(hz >= low_hz) & (hz <= high_hz)].sum(axis=0)))

    sizes_uv = rms_uv(1, 30)
    plausible = config.health.min_rms_uv < np.median(sizes_uv) < config.health.max_peak_uv / 2
    sizes = "{:.3g} µV RMS at 1-30 Hz (from {:.3g} to {:.3g}).".format(
        *np.quantile(sizes_uv, (0.5, 0, 1))
    )
    yield Finding(
        "scale",
        sizes + ("" if plausible else " That is not EEG in µV: see --unit."),
        bool(plausible),
    )
    for mains_hz in (each for each in _MAINS_HZ if each < rate_hz / 2):
        most_uv, notched = (
            rms_uv(mains_hz - 1, mains_hz + 1).max(),
            mains_hz in config.mains.frequencies_hz,
        )
        treated = "notched" if notched else "not notched"
        text = f"Up to {most_uv:.1f} µV RMS at {mains_hz} Hz, which is {treated}."
        yield Finding(
            "mains",
            text,
            bool(most_uv < (config.health.max_mains_uv if notched else _LOUD_MAINS_UV)),
        )
    named = listing(f"{channel} ({flag})" for channel, flag in flags.items())
    yield Finding(
        "channels", f"Flagged: {named}." if flags else f"{count} of {count} sound.", not flags
    )


def _disk(out: Path, bytes_per_s: float) -> Finding:
    existing = next(path for path in (out.resolve(), *out.resolve().parents) if path.exists())
    free, hourly = shutil.disk_usage(existing).free, 3600 * bytes_per_s
    text = f"{free / 1e9:.1f} GB are free: {free / hourly:.0f} h, at {hourly / 1e9:.3f} GB an hour."
    return Finding("disk", text, free > _NIGHT_H * hourly)
