"""The demo's amplifier: a simulated sleeper, played over LSL from a process of its own."""

import signal
from contextlib import closing

from rtspindle.simulator.night import simulate
from rtspindle.streams import lsl
from rtspindle.streams.outlet import Player

SETTINGS = {"baseline.warmup_s": 4, "gate.stable_s": 1}
"""A night would not be so hasty."""

_BLOCK_S = 0.01
_SEED = 7  # its first 25 s hold every kind of event


def play_amplifier(profile: str, name: str, duration_s: float) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the demo ends this process itself
    lsl.library("machine")
    night = simulate(
        profile,
        duration_s,
        seed=_SEED,
        stages=[("nrem", duration_s)],
        channels=2,
        artifacts_per_hour=0,
    )
    samples, block = night.samples, max(1, round(_BLOCK_S * night.rate_hz))
    with closing(Player(name, night.labels, night.rate_hz, len(samples), speed=1)) as player:
        player.wait_for_consumer()
        blocks = (samples[start : start + block] for start in range(0, len(samples), block))
        player.play(blocks, lambda sent: None)
