"""How exactly the stimulus client fires, beside bare timers in the same run.

    python -m bench.delivery [SECONDS]

A simulated amplifier and the service run in processes of their own, in real time. This one is the
client. Each error is the time at which a function is entered, less the time at which it was due. A
bare timer takes its turn after every pulse. LSL's clock must be that of `perf_counter`.
"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from tempfile import TemporaryDirectory
from threading import Event

import numpy as np

from rtspindle import Service, Stimulator, load_config
from rtspindle.live.demo import SETTINGS, play_amplifier
from rtspindle.stimulators.output import Pulse
from rtspindle.streams import lsl

ENDPOINT = "tcp://127.0.0.1:5791"
STREAM = "rtspindle-bench-delivery"
PROTOCOL = {
    "cue": "downstate",
    "channels": ["Fz", "Cz"],
    "train": {"pulses": 10, "interval_s": 0.2},
}
AHEAD_S = 0.02


def serve(duration_s: float) -> None:
    lsl.library("machine")
    config = load_config(
        protocol="spindle", settings={**SETTINGS, "stream.name": STREAM, "protocol": PROTOCOL}
    )
    with TemporaryDirectory() as folder:
        Service(
            config, folder, publish=ENDPOINT, armed=True, duration_s=duration_s, wait_s=120
        ).run()


def by_sleeping(due_s: float, fire: Callable[[Pulse], None], pulse: Pulse) -> None:
    time.sleep(due_s - time.perf_counter())
    fire(pulse)


def by_waiting(due_s: float, fire: Callable[[Pulse], None], pulse: Pulse) -> None:
    Event().wait(due_s - time.perf_counter())
    fire(pulse)


def by_spinning(due_s: float, fire: Callable[[Pulse], None], pulse: Pulse) -> None:
    clock = time.perf_counter
    while clock() < due_s:
        pass
    fire(pulse)


def main(duration_s: float) -> None:
    if abs(lsl.library("machine").local_clock() - time.perf_counter()) > 1e-3:
        sys.exit("Here LSL's clock is not perf_counter's, so the error cannot be read directly.")
    timers = (by_sleeping, by_waiting, by_spinning)
    errors_s: dict[str, list[float]] = {
        name: [] for name in ("stim", *(t.__name__ for t in timers))
    }

    def fire(pulse: Pulse) -> None:
        now_s = time.perf_counter()
        errors_s[pulse.get("timer", "stim")].append(now_s - pulse["due"])
        if "timer" not in pulse:
            for timer in timers:
                due_s = time.perf_counter() + AHEAD_S
                timer(due_s, fire, {"timer": timer.__name__, "due": due_s})

    spawn = multiprocessing.get_context("spawn")
    spawn.Process(target=serve, args=(duration_s,), daemon=True).start()
    spawn.Process(
        target=play_amplifier, args=("scalp-eeg", STREAM, duration_s), daemon=True
    ).start()
    Stimulator(fire, ENDPOINT).run()
    print(f"{'error, µs':<14}{'pulses':>8}{'median':>10}{'p95':>10}{'max':>10}")
    for name, errors in errors_s.items():
        figures = "".join(
            f"{1e6 * value:>10.1f}" for value in np.quantile(np.abs(errors), (0.5, 0.95, 1))
        )
        print(f"{name:<14}{len(errors):>8}{figures}")


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 60)
