"""A whole night through real LSL and ZeroMQ, sped up, with faults injected all the way.

    python -m bench.soak [HOURS] [FAULTS]

The service and a logging client are processes of their own, and this one is the amplifier. One of
its channels counts the samples, to tell afterwards which were recorded.
"""

import json
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import psutil
import zmq

from rtspindle import Controller, read_run, simulate, verify
from rtspindle.files.xdf import XdfRecording
from rtspindle.streams import lsl
from rtspindle.streams.outlet import describe_stream

ENDPOINT, STREAM = "tcp://127.0.0.1:5792", "rtspindle-soak"
COMMAND = (sys.executable, "-m", "rtspindle")
RATE_HZ = 250
BLOCK = 1250
BURST = 50  # blocks
IN_FLIGHT = 25  # samples that may still be on their way when a source or the service ends
STEADY_S = 0.8  # of real time after a fault in the stamps, for the service to make sense of it


class Amplifier:
    """Between faults it runs fast, with stamps that follow the wall clock as a real one's do."""

    def __init__(self) -> None:
        self._lsl, self._night = lsl.library("machine"), simulate("scalp-eeg", 1800).samples
        self.sent, self.jump_s, self.spoil = 0, 0.0, False
        self.outlet: Any = None

    def plug_in(self) -> None:
        labels = ["Fz", "Cz", "Pz", "EMG", "TRIG count"]
        self.outlet = self._lsl.StreamOutlet(
            describe_stream(STREAM, labels, ["uV"] * 5, RATE_HZ, "double64")
        )
        if not self.outlet.wait_for_consumers(120):
            sys.exit("The service did not connect.")

    def push(self, count: int) -> None:
        numbers = self.sent + np.arange(count)
        block = np.column_stack([self._night[numbers % len(self._night)], numbers])
        block[: count // 2, 1] *= np.nan if self.spoil else 1
        self.outlet.push_chunk(block, self._lsl.local_clock() + self.jump_s)
        self.sent, self.spoil = self.sent + count, False

    def real_time(self, duration_s: float) -> None:
        start_s, before = time.monotonic(), self.sent
        while (elapsed_s := time.monotonic() - start_s) < duration_s:
            time.sleep(0.02)
            if due := round(elapsed_s * RATE_HZ) - (self.sent - before):
                self.push(due)


class Night:
    def __init__(self, folder: Path) -> None:
        self.run, self.heard, self.amplifier = folder / "run", folder / "heard.jsonl", Amplifier()
        self.service = self._start(
            *(
                "run",
                "--profile",
                "scalp-eeg",
                "--stream",
                STREAM,
                "--publish",
                ENDPOINT,
                "--armed",
            ),
            *(
                "--protocol",
                "slow-wave-phase",
                "--set",
                "protocol.channels=Cz",
                "--out",
                str(self.run),
            ),
        )
        with self.heard.open("w") as file:
            self.logger = self._start("listen", ENDPOINT, "--json", stdout=file)
        self.controller = Controller(ENDPOINT, timeout_s=120)
        self.bystander = self._start("listen", ENDPOINT)
        self.amplifier.plug_in()
        self.losses, self.cut_at = 0, list[int]()
        self.faults: dict[str, Callable[[], None]] = {
            name: getattr(self, name)
            for name in (
                "kill_source",
                "drop",
                "stall",
                "jump_clock",
                "nan",
                "stall_logger",
                "kill_subscriber",
                "garble",
            )
        }

    def let_catch_up(self) -> None:
        """LSL would drop the oldest samples of a backlog of six minutes."""
        while self.controller.status()["sample"] < self.amplifier.sent - 1:
            time.sleep(0.02)

    def kill_source(self) -> None:
        self.amplifier.real_time(0.3)
        self.cut_at.append(self.amplifier.sent)
        self.amplifier.outlet, self.losses = None, self.losses + 1
        self.amplifier.plug_in()

    def drop(self) -> None:
        self.amplifier.real_time(0.3)
        time.sleep(0.3)
        self.losses += 1
        self.amplifier.real_time(STEADY_S)

    def stall(self) -> None:
        """The samples come after all."""
        self.amplifier.real_time(0.1)
        time.sleep(0.4)
        self.amplifier.push(round(0.45 * RATE_HZ))

    def jump_clock(self) -> None:
        self.amplifier.real_time(0.1)
        self.amplifier.jump_s = 15 - self.amplifier.jump_s
        self.amplifier.real_time(STEADY_S)

    def nan(self) -> None:
        self.amplifier.spoil = True

    def stall_logger(self) -> None:
        """Until the next fault."""
        self.logger.send_signal(signal.SIGSTOP)

    def kill_subscriber(self) -> None:
        self.bystander.kill()
        self.bystander.wait()
        self.bystander = self._start("listen", ENDPOINT)

    def garble(self) -> None:
        with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
            socket.connect(self.controller.status()["control"])
            for frames in (
                [os.urandom(100)],
                [b"", b'{"op": "set", "key": 1}'],
                [b"[" * 60_000],
                [b"x" * 10**6],
            ):
                socket.send_multipart(frames)
            socket.close(linger=100)

    def end(self) -> None:
        self.logger.send_signal(signal.SIGCONT)
        self.amplifier.real_time(3)
        self.cut_at.append(self.amplifier.sent)
        self.service.terminate()
        for process in (self.service, self.logger):
            process.wait(120)

    def close(self) -> None:
        self.controller.close()
        for process in (self.service, self.logger, self.bystander):
            process.kill()

    def _start(
        self, *arguments: str, stdout: Any = subprocess.DEVNULL
    ) -> "subprocess.Popen[bytes]":
        return subprocess.Popen([*COMMAND, *arguments], stdout=stdout, stderr=subprocess.DEVNULL)


def judge(night: Night, memory_mb: list[float]) -> dict[str, bool]:
    pieces = XdfRecording(night.run / "raw.xdf").read([4], RATE_HZ)
    numbers = np.concatenate([piece[:, 0] for piece in pieces if isinstance(piece, np.ndarray)])
    gaps = (read_run(night.run).states["trial_type"] == "gap").sum()
    logged, heard = (
        Counter(
            (m["topic"], m["seq"])
            for m in map(json.loads, path.read_text().splitlines())
            if m["topic"] != "health"
        )
        for path in (night.run / "messages.jsonl", night.heard)
    )
    sent, first_mb, last_mb = night.amplifier.sent, memory_mb[0], memory_mb[-1]
    missing = np.setdiff1d(np.arange(sent), numbers)
    in_flight = np.subtract.outer(night.cut_at, np.arange(1, IN_FLIGHT + 1))
    return {
        f"{len(numbers)} of {sent} samples are in raw.xdf, in order": all(np.diff(numbers) > 0),
        f"the other {len(missing)} were in flight at a kill": all(np.isin(missing, in_flight)),
        f"{gaps} gaps are recorded, for {night.losses} losses": gaps >= night.losses,
        "verify passes": bool(verify(night.run)),
        f"the logger has {heard.total()} of {logged.total()} messages": heard == logged,
        f"memory went from {first_mb:.0f} MB to {last_mb:.0f} MB": last_mb < 1.05 * first_mb,
    }


def main(hours: float, faults: int) -> None:
    blocks, memory_mb = round(hours * 3600 * RATE_HZ / BLOCK), []
    with TemporaryDirectory() as folder, closing(Night(Path(folder))) as night:
        kinds = np.random.default_rng(0).permutation(np.resize(list(night.faults), faults))
        due = dict(
            zip(np.linspace(0, blocks, faults + 2)[1:-1].astype(int).tolist(), kinds, strict=True)
        )
        for index in range(blocks):
            night.amplifier.push(BLOCK)
            if index % BURST == 0:
                night.let_catch_up()
            if index in due:
                night.logger.send_signal(signal.SIGCONT)
                night.let_catch_up()
                night.faults[due[index]]()
            if index * BLOCK >= min(hours / 2, 1) * 3600 * RATE_HZ and index % 100 == 0:
                memory_mb.append(psutil.Process(night.service.pid).memory_info().rss / 1e6)
        night.end()
        results = judge(night, memory_mb)
    print(f"{hours:g} h with {faults} faults: {dict(Counter(map(str, kinds)))}")
    for text, holds in results.items():
        print("ok    " if holds else "FAILED", text)
    sys.exit(not all(results.values()))


if __name__ == "__main__":
    main(
        float(sys.argv[1]) if len(sys.argv) > 1 else 8,
        int(sys.argv[2]) if len(sys.argv) > 2 else 104,
    )
