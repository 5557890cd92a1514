"""All that the report takes from the samples, gathered a channel at a time."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

from rtspindle.analysis.measures import Row, coupling
from rtspindle.analysis.night import Night
from rtspindle.analysis.reference.channel import Band, Floats
from rtspindle.analysis.reference.filters import butterworth
from rtspindle.analysis.responses import RESPONSE_WINDOW_S, in_band, phase_band_hz, phases_at
from rtspindle.analysis.traces import Trace
from rtspindle.config import Config
from rtspindle.errors import UserError

EVENT_WINDOW_S = (-1.5, 1.5)

_MOST_CHANNELS = 6
_EXAMPLE_QUANTILES = (0.25, 0.5, 0.9)
_TOP_HZ = 30
_COLUMNS = 900


@dataclass(frozen=True)
class Epochs:
    times_s: Floats
    uv: Floats
    """Shaped (epochs, times)."""


@dataclass(frozen=True)
class Spectrogram:
    edges_s: Floats
    hz: Floats
    power_db: Floats
    """Shaped (hz, times), and NaN where the signal was missing or flagged."""


@dataclass(frozen=True)
class Example:
    times_s: Floats
    uv: Floats
    event: Row


@dataclass(frozen=True)
class Landings:
    """The signal at and around some pulses."""

    phases: Floats
    response: Epochs
    sigma: Epochs


@dataclass
class Signals:
    """The spectrogram and the examples are of the first of `channels`."""

    channels: list[str]
    problem: str | None = None
    """Why there are none."""
    duration_s: float = 0
    spectrogram: Spectrogram | None = None
    averages: dict[str, dict[str, tuple[Epochs, int]]] = field(default_factory=dict)
    """By kind and channel: the mean, and of how many events."""
    examples: dict[str, list[Example]] = field(default_factory=dict)
    onset_phases: dict[str, Row] = field(default_factory=dict)
    gamma: dict[tuple[str, str], Row] = field(default_factory=dict)
    landings: dict[tuple[str, str], list[Landings]] = field(default_factory=dict)
    """By rule and group of pulses, with an item for each channel that gave cues."""


def read_signals(
    night: Night,
    pulses: pd.DataFrame,
    source: Path | None,
    on_progress: Callable[[float], None],
) -> Signals:
    protocol = night.served.protocol
    cueing = list(protocol.channels) if protocol else []
    signals = Signals(_shown_channels(night, cueing))
    with ExitStack() as stack:
        try:
            traces = night.open(source, stack, [*signals.channels, *cueing])
        except UserError as error:
            if source:
                raise
            signals.problem = f"{error} Name the recording with --source."
            return signals
        signals.duration_s = traces.samples / traces.rate_hz
        for done, channel in enumerate(signals.channels, 1):
            _add_channel(signals, night, channel, traces.load_mean([channel]))
            on_progress(done / len(signals.channels))
        for cue, own in pulses.groupby("channel", dropna=False):
            trace = traces.load_mean([cue] if isinstance(cue, str) else cueing)
            _add_landings(signals, night.config, trace, own)
    return signals


def _shown_channels(night: Night, cueing: Sequence[str]) -> list[str]:
    """The protocol's channels, and then those with the most spindles."""
    ranked = sorted(
        night.channels, key=lambda name: (name not in cueing, -len(night.events(name, "spindle")))
    )
    return ranked[:_MOST_CHANNELS]


def _add_channel(signals: Signals, night: Night, channel: str, trace: Trace) -> None:
    is_first, config = channel == signals.channels[0], night.config
    if is_first:
        signals.spectrogram = _spectrogram(trace)
    for kind, detector in config.detectors.items():
        if (events := night.events(channel, kind)).empty:
            continue
        onsets_s, centres_s = events["onset"].to_numpy(float), events["peak"].to_numpy(float)
        if kind != "downstate":
            centres_s = _nearest_troughs_s(trace, centres_s, detector.band_hz)
            if trace.rate_hz >= coupling.HIGH_GAMMA_HZ[1] / coupling.HIGHEST_SHARE:
                for row in coupling.phase_amplitude(trace, onsets_s, detector.band_hz, config.seed):
                    signals.gamma[channel, kind] = row
        if kind == "spindle":
            for row in coupling.onset_phase(trace, onsets_s):
                signals.onset_phases[channel] = row
        each = _centred(_epochs(trace, trace.uv, centres_s, EVENT_WINDOW_S))
        if count := len(each.uv):
            mean = Epochs(each.times_s, each.uv.mean(axis=0, keepdims=True))
            signals.averages.setdefault(kind, {})[channel] = mean, count
        if is_first:
            signals.examples[kind] = _examples(trace, events)


def _add_landings(signals: Signals, config: Config, trace: Trace, pulses: pd.DataFrame) -> None:
    sigma_uv = np.abs(in_band(trace, config.spindle.band_hz))
    for rule, of_rule in pulses.groupby("trial_type"):
        phases = pd.Series(
            phases_at(trace, phase_band_hz(config, rule), of_rule["onset"]), of_rule.index
        )
        for group, own in of_rule.groupby("group"):
            onsets_s = own["onset"].to_numpy(float)
            landings = Landings(
                np.asarray(phases[own.index].dropna(), np.float64),
                _centred(_epochs(trace, trace.uv, onsets_s, RESPONSE_WINDOW_S)),
                _epochs(trace, sigma_uv, onsets_s, RESPONSE_WINDOW_S),
            )
            signals.landings.setdefault((str(rule), str(group)), []).append(landings)


def _epochs(trace: Trace, uv: Floats, times_s: Floats, window_s: tuple[float, float]) -> Epochs:
    """Those that touch a gap, a flag or an end are left out."""
    windows = coupling.sound_windows(trace, times_s + window_s[0], window_s[1] - window_s[0])
    return Epochs(window_s[0] + np.arange(windows.shape[1]) / trace.rate_hz, uv[windows])


def _centred(epochs: Epochs) -> Epochs:
    return Epochs(epochs.times_s, epochs.uv - epochs.uv.mean(axis=1, keepdims=True))


def _nearest_troughs_s(trace: Trace, times_s: Floats, band_hz: Band) -> Floats:
    """Bursts that were not aligned by their cycles would average to nothing."""
    reach = round(trace.rate_hz / band_hz[0] / 2)
    near = trace.samples_at(times_s[:, None] + np.arange(-reach, reach + 1) / trace.rate_hz)
    deepest = butterworth(trace.uv, trace.rate_hz, band_hz, order=4)[near].argmin(axis=1)
    return np.asarray(near[np.arange(len(near)), deepest] / trace.rate_hz)


def _examples(trace: Trace, events: pd.DataFrame) -> list[Example]:
    """Chosen by rank in amplitude, so that they are typical and not the prettiest."""
    ranked, examples = events.sort_values("amplitude_uv"), []
    for rank in sorted({round(share * (len(ranked) - 1)) for share in _EXAMPLE_QUANTILES}):
        event = {str(key): value for key, value in ranked.iloc[rank].items()}
        start, stop = trace.samples_at(event["peak"] + np.array(EVENT_WINDOW_S))
        if stop > start:
            uv = np.where(trace.sound[start:stop], trace.uv[start:stop], np.nan)
            times_s = np.arange(start, stop) / trace.rate_hz - event["peak"]
            examples.append(Example(times_s, uv - trace.uv[start:stop].mean(), event))
    return examples


def _spectrogram(trace: Trace) -> Spectrogram | None:
    """Each column is the mean power of the sound windows in it."""
    rate_hz, count = trace.rate_hz, len(trace.uv)
    width = round(rate_hz * (4 if count > 1200 * rate_hz else 2 if count > 60 * rate_hz else 1))
    if count < 2 * width:
        return None
    step = int(np.clip(count // _COLUMNS, 1, width // 2))
    starts = np.arange(0, count - width + 1, step)
    columns = np.array_split(starts, min(len(starts), _COLUMNS))
    hz = np.asarray(np.fft.rfftfreq(width, 1 / rate_hz), np.float64)
    shown = (hz > 0) & (hz <= _TOP_HZ)
    power = np.full((shown.sum(), len(columns)), np.nan)
    for index, own in enumerate(columns):
        windows = own[:, None] + np.arange(width)
        if len(windows := windows[trace.sound[windows].all(axis=1)]):
            each = signal.periodogram(trace.uv[windows], rate_hz, "hann")[1]
            power[:, index] = each.mean(axis=0)[shown]
    edges_s = (np.array([*(own[0] for own in columns), starts[-1] + step]) + width / 2) / rate_hz
    return Spectrogram(edges_s, hz[shown], 10 * np.log10(np.where(power > 0, power, np.nan)))
