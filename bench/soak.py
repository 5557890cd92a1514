"""One armed run in real time, through real LSL and ZeroMQ, with a fault every few seconds.

    python -m bench.soak [FAULTS] [SEED]

The faults and the sender's habits are drawn from the seed. Every budget and tolerance is at its
default, but the protocol is made eager, so that most faults strike in the middle of a train.
It needs Linux, and feigns a power cut only as root.
"""

import os
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil
import zmq

from bench.amplifier import RATE_HZ, Amplifier, Crystal, Habits, Witness, recorded, start
from bench.shared import confined_lsl
from rtspindle import Controller, Subscriber, UserError, read_run, simulate, verify
from rtspindle.streams import lsl

ENDPOINT, STREAM = "tcp://127.0.0.1:5792", "rtspindle-soak"
EAGER = (
    *("gate.mode=open", "baseline.warmup_s=3", "protocol.min_amplitude_uv=5"),
    *("protocol.deepest_in_s=0", "protocol.refractory_s=0.3", "protocol.after_gap_s=0"),
    *("protocol.train.pulses=8", "protocol.train.interval_s=0.25", "protocol.max_per_minute=99"),
)
PATIENCE_S = 30
STRAY_S = 0.025  # protocol.tolerance_s, and 5 ms for the estimate of the time
UNSAVED_S = 0.6  # of signal, that a kill may take with it

# How often each comes, and the alarm that it must raise, if any.
FAULTS = {
    "lose_block": (5, None),
    "lose_stretch": (3, None),
    "keep_losing": (1, "keeps losing"),
    "stall": (5, None),
    "stall_long": (1, "sends no samples"),
    "jump_stamps": (4, None),
    "send_nan": (1, None),
    "close_sender": (1, "The stream"),
    "freeze_sender": (1, "The stream"),
    "cut_power": (1, "The stream"),
    "close_on_backlog": (1, "The stream"),
    "pause_service": (4, None),
    "time_out_commands": (1, None),
    "restart_service": (1, None),
    "kill_client": (1, "HAS GONE"),
    "fill_disk": (2, "not being saved"),
    "garble": (1, None),
}


class Night:
    def __init__(self, folder: Path, seed: int) -> None:
        self.run, self.sent, self._log = folder / "run", folder / "sent.txt", folder / "log.txt"
        self.rng, self.clock = np.random.default_rng(seed), lsl.library().local_clock
        night = simulate("scalp-eeg", 600, stages=[("nrem", 600)], channels=1, rate_hz=RATE_HZ)
        self._uv, self.crystal = night.samples[:, 0], Crystal(self.clock(), 400)
        self.amplifier, self._spare = self._new_amplifier(), self._new_amplifier()
        self.amplifier.do("start")
        self.down_s: list[tuple[float, float]] = []  # when the service was not there
        self.mistakes: list[str] = []
        self.health: dict[str, Any] = {}
        self._closing = threading.Event()
        threading.Thread(target=self._listen, daemon=True).start()
        settings = (word for setting in EAGER for word in ("--set", setting))
        self._start_service(
            *("--profile", "scalp-eeg", "--protocol", "ngo2013", "--stream", STREAM, *settings)
        )
        self.witness, self._client = Witness(ENDPOINT), self._start_client()

    def strike(self, fault: str) -> None:
        getattr(self, fault)()
        time.sleep(self.rng.uniform(0.8, 3))

    def lose_block(self) -> None:
        self.amplifier.do("drop")

    def lose_stretch(self) -> None:
        self.amplifier.do("drop", length_s := self.rng.uniform(0.05, 0.7))
        time.sleep(length_s)

    def keep_losing(self) -> None:
        for _ in range(3):
            self.amplifier.do("drop", 0.04)
            time.sleep(1)
        self._expect("keep_losing")

    def stall(self) -> None:
        self.amplifier.do("stall", self.rng.uniform(0.03, 0.6))

    def stall_long(self) -> None:
        self.amplifier.do("stall", 2)
        self._expect("stall_long")
        self._until_running()

    def jump_stamps(self) -> None:
        self.amplifier.do("jump", self.rng.choice([-15, -0.3, -0.08, 0.08, 0.3, 15]))

    def send_nan(self) -> None:
        self.amplifier.do("spoil", 0.1)

    def close_sender(self) -> None:
        self._replace_sender("close", "close_sender")

    def freeze_sender(self) -> None:
        self._replace_sender("freeze", "freeze_sender")

    def cut_power(self) -> None:
        self._replace_sender("cut_power", "cut_power")

    def close_on_backlog(self) -> None:
        self.service.send_signal(signal.SIGSTOP)
        time.sleep(1)
        self._replace_sender("close", "close_on_backlog")

    def pause_service(self) -> None:
        self.service.send_signal(signal.SIGSTOP)
        time.sleep(self.rng.uniform(0.03, 1))
        self.service.send_signal(signal.SIGCONT)

    def time_out_commands(self) -> None:
        for op in ("disarm", "arm"):
            with Controller(ENDPOINT, timeout_s=PATIENCE_S) as patient:
                with Controller(ENDPOINT, timeout_s=1) as hasty, suppress(UserError):
                    self.service.send_signal(signal.SIGSTOP)
                    getattr(hasty, op)()
                self.service.send_signal(signal.SIGCONT)
                time.sleep(0.5)
                if patient.status()["armed"]:
                    self.mistakes.append(f"armed after a {op} that timed out")
        self._arm()

    def restart_service(self) -> None:
        is_killed, ended_s = self.rng.random() < 0.5, self.clock()
        self.service.send_signal(signal.SIGKILL if is_killed else signal.SIGTERM)
        self.service.wait()
        self._start_service("--resume", since_s=ended_s - (UNSAVED_S if is_killed else 0.1))

    def kill_client(self) -> None:
        self._client.kill()
        self._client.wait()
        self._expect("kill_client")
        self._client = self._start_client()

    def fill_disk(self) -> None:
        service, size = psutil.Process(self.service.pid), (self.run / "raw.xdf").stat().st_size
        service.rlimit(psutil.RLIMIT_FSIZE, (size + 1000, psutil.RLIM_INFINITY))
        self._expect("fill_disk")
        service.rlimit(psutil.RLIMIT_FSIZE, (psutil.RLIM_INFINITY,) * 2)

    def garble(self) -> None:
        with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
            socket.connect(self.health["control"])
            for frames in ([os.urandom(100)], [b"", b'{"op": "set", "key": 1}'], [b"[" * 60_000]):
                socket.send_multipart(frames)
            socket.close(linger=100)

    def end(self) -> None:
        self.amplifier.do("close")
        self.service.terminate()
        self.service.wait(PATIENCE_S)

    def close(self) -> None:
        self._closing.set()
        self.witness.close()
        for process in (self.service, self._client, self.amplifier, self._spare):
            process.kill()

    def _new_amplifier(self) -> Amplifier:
        habits = Habits(
            block_s=self.rng.choice([0.02, 0.03, 0.04]),
            jitter_s=self.rng.choice([0.002, 0.008]),
            stamps=self.rng.choice(["push", "push", "count", "ms"]),
            offset_s=self.rng.choice([0, 0, 0.08]),
        )
        return Amplifier(STREAM, self._uv, self.crystal, habits, self.sent)

    def _replace_sender(self, how: str, fault: str) -> None:
        old = self.amplifier
        old.do(how)
        time.sleep(0.2)
        self.service.send_signal(signal.SIGCONT)
        self._expect(fault)
        self.amplifier = self._spare
        self.amplifier.do("start")
        self._until_running()
        old.kill()
        self._spare = self._new_amplifier()

    def _start_service(self, *options: object, since_s: float = 0) -> None:
        run = self.health.get("run")
        self.service = start(
            "run", "--publish", ENDPOINT, "--out", self.run, *options, log=self._log
        )
        self._until(lambda: self.health.get("run") != run, "the service starts", 4 * PATIENCE_S)
        self._until_running()
        self.down_s.append((since_s, self.clock()))
        self._arm()

    def _start_client(self) -> Any:
        client = start(
            "stim", ENDPOINT, "--marker", "rtspindle-soak-cues", "--follow", log=self._log
        )
        self._until(lambda: len(self.health["stimulators"]) == 2, "both clients are there")
        return client

    def _arm(self) -> None:
        with Controller(ENDPOINT, timeout_s=PATIENCE_S) as controller:
            controller.arm()

    def _expect(self, fault: str) -> None:
        words = FAULTS[fault][1] or ""
        self._until(lambda: any(words in each for each in self.health["alarms"]), f"{fault} alarms")

    def _until_running(self) -> None:
        self._until(lambda: self.health["status"] == "running", "samples come again")

    def _until(self, holds: Callable[[], bool], what: str, patience_s: float = PATIENCE_S) -> None:
        deadline_s = time.perf_counter() + patience_s
        while not holds():
            if time.perf_counter() > deadline_s:
                self.mistakes.append(f"it never came true that {what}")
                return
            time.sleep(0.02)

    def _listen(self) -> None:
        with Subscriber(ENDPOINT, "health") as subscriber:
            while not self._closing.is_set():
                self.health = subscriber.receive(0.2) or self.health


def judge(night: Night) -> dict[str, bool]:
    numbers, counts = recorded(night.run)
    sent = np.concatenate([at + np.arange(size) for at, size in np.loadtxt(night.sent, int)])
    taken_s = night.crystal.taken_s(sent)
    expected = sent[np.searchsorted(np.ravel(night.down_s), taken_s) % 2 == 0]
    lost, errors_s = (
        np.setdiff1d(expected, counts),
        night.witness.errors_s(night.run, night.crystal),
    )
    true_gaps, found_gaps = np.diff(counts) > 1, np.diff(numbers) > 1
    at_true, at_found = np.flatnonzero(true_gaps), np.flatnonzero(found_gaps)
    unseen = sum(np.abs(at_found - at).min() > RATE_HZ / 2 for at in at_true)
    run = read_run(night.run)
    assert run.deliveries is not None
    reasons = Counter(run.stimuli["reason"].dropna()) + Counter(run.deliveries["reason"].dropna())
    return {
        f"{len(lost)} of the {len(expected)} samples that arrived are lost": not len(lost),
        "none is there twice, or out of order": bool(np.all(np.diff(counts) > 0)),
        f"{len(at_true)} losses made {len(at_found)} gaps, {np.sum(true_gaps & found_gaps)} "
        f"at the very sample; {unseen} went unseen": not unseen,
        f"{len(errors_s)} pulses were a median of {1000 * np.median(np.abs(errors_s)):.1f} ms off, "
        f"from {1000 * errors_s.min():+.1f} to {1000 * errors_s.max():+.1f}; not sent: "
        f"{dict(reasons)}": bool(np.abs(errors_s).max() <= STRAY_S),
        f"alarms and commands went wrong {len(night.mistakes)} times {night.mistakes or ''}": (
            not night.mistakes
        ),
        "verify passes": bool(verify(night.run)),
    }


def main(faults: int, seed: int) -> None:
    with (
        confined_lsl(),
        TemporaryDirectory() as folder,
        closing(Night(Path(folder), seed)) as night,
    ):
        deck = [fault for fault, (often, _) in FAULTS.items() for _ in range(often)]
        drawn = np.resize(night.rng.permutation(deck), faults)
        time.sleep(5)
        for fault in night.rng.permutation(drawn):
            night.strike(fault)
        night.end()
        minutes, results = (night.clock() - night.crystal.start_s) / 60, judge(night)
    print(f"{faults} faults in {minutes:.0f} min: {dict(Counter(map(str, drawn)))}")
    for text, holds in results.items():
        print("ok    " if holds else "FAILED", text)
    sys.exit(not all(results.values()))


if __name__ == "__main__":
    main(*(int(sys.argv[at]) if len(sys.argv) > at else usual for at, usual in ((1, 300), (2, 0))))
