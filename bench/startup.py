"""How soon `run` is ready with a warm cache, beside importing its dependencies.

    python -m bench.startup [ROUNDS]

`run` is ready at its first heartbeat: the engine is loaded, the sockets are bound, and it looks
for its stream. The other process imports the libraries that `run` needs, and says so. They take
turns, and the medians count. Neither one's exit is timed.
"""

import secrets
import socket
import statistics
import subprocess
import sys
import time
from tempfile import TemporaryDirectory

import zmq

from bench.shared import at_most, confined_lsl
from rtspindle.engine import compile_engine

DEPENDENCIES = ("numpy", "scipy.signal", "numba", "pydantic", "pylsl", "zmq", "rich.live", "typer")
OVER_IMPORTS = 1.5
PATIENCE_MS = 60_000
COMMAND = ("-m", "rtspindle")


def seconds_to_import() -> float:
    code = f"import {', '.join(DEPENDENCIES)}; print(flush=True)"
    start_s = time.perf_counter()
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as process:
        if not (process.stdout and process.stdout.readline()):
            sys.exit("The dependencies could not be imported.")
        return time.perf_counter() - start_s


def seconds_to_ready() -> float:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        endpoint = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    with TemporaryDirectory() as out, zmq.Context() as context, context.socket(zmq.SUB) as listener:
        listener.reconnect_ivl, listener.linger = 2, 0
        listener.subscribe("health")
        listener.connect(endpoint)
        run = ["run", "--profile", "scalp-eeg", "--publish", endpoint, "--out", out]
        run += ["--stream", f"absent-{secrets.token_hex(4)}"]
        start_s = time.perf_counter()
        with subprocess.Popen(
            [sys.executable, *COMMAND, *run], stderr=subprocess.DEVNULL
        ) as process:
            heard, ready_s = listener.poll(PATIENCE_MS), time.perf_counter() - start_s
            process.kill()
    if not heard:
        sys.exit("`rtspindle run` sent no heartbeat. Start it yourself to see why.")
    return ready_s


def loaded_by_help() -> list[str]:
    """Typer aside, which is what prints the help."""
    command = [sys.executable, "-X", "importtime", *COMMAND, "--help"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}
    return sorted(loaded & {name.partition(".")[0] for name in DEPENDENCIES} - {"typer"})


def main(rounds: int) -> None:
    compile_engine()
    with confined_lsl():
        pairs = [(seconds_to_ready(), seconds_to_import()) for _ in range(rounds)]
    ready_s, import_s = (statistics.median(column) for column in zip(*pairs, strict=True))
    print(f"run is ready in {ready_s:.2f} s; importing {', '.join(DEPENDENCIES)}: {import_s:.2f} s")
    print("ready / imports:", at_most(ready_s / import_s, OVER_IMPORTS))
    loaded = loaded_by_help()
    print(f"--help loads: {', '.join(loaded) or 'none'} (none: {'MISSED' if loaded else 'met'})")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5)
