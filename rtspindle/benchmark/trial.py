"""What is played in a benchmark, and which of its samples are timed."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rtspindle.config import Config
from rtspindle.config.load import amend
from rtspindle.engine import Engine
from rtspindle.engine.montage import resolve_montage
from rtspindle.errors import UserError
from rtspindle.offline.signal import Signal

LEAD_IN_S = 3.0
"""Played before the timing begins. The engine's warm-up is cut to this."""
TAIL_S = 0.25
"""Played after it ends, so that hanging up is not timed."""

_BLOCK_S = 0.01
_AS_PLAYED = {
    "hardware.unit": None,
    "hardware.count_uv": None,
    "hardware.labels": (),
    "stream.host": None,
    "stream.source_id": None,
    "stream.markers": (),
}


@dataclass(frozen=True)
class Trial:
    """The shape of a stream of µV, and the service's settings for it."""

    config: Config
    labels: tuple[str, ...]
    rate_hz: float
    block: int
    length: int
    """In samples, with the lead-in and the tail."""
    grace_s: float = 30
    """How long after the stream's end a relay that has fallen behind is cut off."""

    @property
    def timed(self) -> range:
        return range(round(LEAD_IN_S * self.rate_hz), self.length - round(TAIL_S * self.rate_hz))

    @property
    def probed(self) -> range:
        """The first sample of each block that a probe follows: at most about 100 a second."""
        step = self.block * max(1, round(_BLOCK_S * self.rate_hz / self.block))
        return range(math.ceil(self.timed.start / step) * step, self.timed.stop, step)

    @property
    def channels(self) -> tuple[str, ...]:
        """Those that are detected on."""
        montage = resolve_montage(self.config.montage, self.labels, "The stream")
        return tuple(channel.name for channel in montage.brain)


@dataclass(frozen=True)
class Excerpt:
    trial: Trial
    samples: NDArray[np.float32]


def cut_excerpt(
    signal: Signal, config: Config, duration_s: float, start_s: float = 0, block: int | None = None
) -> Excerpt:
    """Enough of a signal to time `duration_s` of it, or all that it has. Gaps are closed up."""
    if not 1 <= duration_s < math.inf:
        raise UserError(f"--duration must be 1 second or more, not {duration_s:g}.")
    if not 0 <= start_s < math.inf:
        raise UserError(f"--start must be 0 seconds or more, not {start_s:g}.")
    rate_hz = signal.rate_hz
    block = max(1, round(_BLOCK_S * rate_hz)) if block is None else block
    if not 1 <= block <= rate_hz:
        raise UserError(f"--block must be from 1 sample to a second's worth, not {block}.")
    first, length = round(start_s * rate_hz), round((LEAD_IN_S + duration_s + TAIL_S) * rate_hz)
    samples = _read(signal, first, first + length)
    least_s = LEAD_IN_S + 1 + TAIL_S
    if len(samples) < round(least_s * rate_hz):
        raise UserError(
            f"{signal.name} has {len(samples) / rate_hz:g} s from {start_s:g} s on, and a "
            f"benchmark needs {least_s:g} s. Choose an earlier --start, or a longer file."
        )
    warmup_s = min(config.baseline.warmup_s or LEAD_IN_S, LEAD_IN_S)
    config = amend(config, {**_AS_PLAYED, "baseline.warmup_s": warmup_s})
    return Excerpt(Trial(config, tuple(signal.labels), rate_hz, block, len(samples)), samples)


def widen(excerpt: Excerpt, channels: int) -> Excerpt:
    """Add copies of the brain channels until so many are detected on.

    Each is turned round in time by its own amount, so that their events do not all coincide.
    """
    trial, samples = excerpt.trial, excerpt.samples
    brain = resolve_montage(trial.config.montage, trial.labels, "The stream").brain
    if channels <= len(brain):
        return excerpt
    columns = [trial.labels.index(channel.plus) for channel in brain]
    shifts = np.random.default_rng(0).integers(len(samples), size=channels - len(brain))
    copies = {
        f"copy{index + 1}": np.roll(samples[:, columns[index % len(columns)]], shift)
        for index, shift in enumerate(shifts)
    }
    montage = {"montage.channels": [*trial.channels, *copies], "montage.bipolar": ()}
    trial = replace(trial, config=amend(trial.config, montage), labels=(*trial.labels, *copies))
    Engine(trial.config, trial.rate_hz, trial.labels)  # a mistake is raised before anything starts
    return Excerpt(trial, np.column_stack([samples, *copies.values()]))


def _read(signal: Signal, first: int, stop: int) -> NDArray[np.float32]:
    parts, position = [np.empty((0, len(signal.labels)), np.float32)], 0
    for piece in signal.pieces():
        if isinstance(piece, np.ndarray):
            if position + len(piece) > first:
                parts.append(piece[max(first - position, 0) : stop - position])
            position += len(piece)
            if position >= stop:
                break
    return np.concatenate(parts, dtype=np.float32)
