"""An amplifier and its link on a simulated clock, which knows when each sample was really taken."""

from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st

from rtspindle.live.intake import Block
from rtspindle.streams.timeline import Start, Timeline

START_S = 5000.0


@dataclass(frozen=True)
class Link:
    """`stamps` are "push" or "count". `blind` counts only what is sent, as an 8206 does."""

    rate_hz: int = 500
    block_s: float = 0.02
    jitter_s: float = 0.004
    ppm: float = 0
    stamps: str = "push"
    offset_s: float = 0
    scale: float = 1
    blind: bool = False
    transport_s: float = 0.0003
    losses: tuple = ()  # of (when, how many blocks)
    stalls: tuple = ()  # of the sender: (when, for how long)
    pauses: tuple = ()  # of the network or the receiver
    jumps: tuple = ()  # of the stamps: (when, how far)
    seed: int = 0

    @property
    def block(self):
        return max(1, round(self.block_s * self.rate_hz))

    def taken_s(self, index):
        return START_S + np.asarray(index) / (self.rate_hz * (1 + self.ppm * 1e-6))

    def pulls(self, duration_s):
        """The samples' true indices, their stamps, and when they arrive. Some come in two parts."""
        rng, block, arrival_s, pushed_s, sent = (
            np.random.default_rng(self.seed),
            self.block,
            0,
            0,
            0,
        )
        lost = {
            round(at_s * self.rate_hz / block) + more
            for at_s, count in self.losses
            for more in range(count)
        }
        for number in range(round(duration_s * self.rate_hz / block)):
            if number in lost:
                continue
            index, sent = np.arange(number * block, (number + 1) * block), sent + block
            ready_s = float(self.taken_s(index[-1])) + rng.uniform(0, self.jitter_s + 5e-5)
            pushed_s = max(_after(self.stalls, ready_s), pushed_s + 2e-5)
            counted_s = START_S + (sent - 1 if self.blind else index[-1]) / self.rate_hz
            stamp_s = (pushed_s if self.stamps == "push" else counted_s) + self.offset_s
            stamp_s += sum(by_s for at_s, by_s in self.jumps if ready_s > START_S + at_s)
            stamps_s = stamp_s * self.scale + (index - index[-1]) / self.rate_hz
            due_s = pushed_s + self.transport_s + rng.exponential(1e-4)
            cut = rng.integers(block) if rng.random() < 0.3 else 0
            for part in (slice(cut), slice(cut, None)):
                if len(index[part]):
                    arrival_s = max(_after(self.pauses, due_s), arrival_s + 5e-5)
                    yield index[part], stamps_s[part], arrival_s


def _after(holdups, time_s):
    for at_s, length_s in holdups:
        if 0 <= time_s - START_S - at_s < length_s:
            time_s = START_S + at_s + length_s
    return time_s


def links(**more):
    """Senders that lose nothing, with blocks, jitter, drift and stamps of every usual kind."""
    usual = {
        "block_s": st.sampled_from([0.004, 0.01, 0.02, 0.04, 0.0625]),
        "jitter_s": st.sampled_from([0, 0.002, 0.008, 0.015]),
        "ppm": st.sampled_from([0, 250, -250, 500, -500, 20000, -20000]),
        "seed": st.integers(0, 1000),
    }
    push = st.builds(Link, **usual | {"offset_s": st.sampled_from([0, 0.08, 1.7e9])} | more)
    counted = {
        "stamps": st.just("count"),
        "offset_s": st.sampled_from([0, 0.08, -0.08, -30]),
        "scale": st.sampled_from([1, 1, 1000]),
        "blind": st.booleans(),
    }
    return push | st.builds(Link, **usual | counted | more)


def blocks(link, duration_s, uv=None, gap_s=None, age_s=None):
    """The timeline, and each block that it makes of a link with the time at which it is known.

    A block's last column holds its samples' true indices.
    """
    timeline = Timeline(link.rate_hz, gap_s, Start(age_s=age_s))
    waiting, position, made = np.empty(0, int), 0, []

    def take(spans, now_s):
        nonlocal waiting, position
        for missing, size, line, arrival_s in spans:
            index, waiting = waiting[:size], waiting[size:]
            samples = np.column_stack([index] if uv is None else [uv[index], index])
            made.append((now_s, Block(position + missing, missing, samples, line, arrival_s, 0)))
            position += missing + size

    for index, stamps_s, arrival_s in link.pulls(duration_s):
        waiting = np.concatenate([waiting, index])
        take(timeline.observe(stamps_s, arrival_s, 0.0), arrival_s)
    take(timeline.flush(), arrival_s)
    return timeline, made
