"""Watch a live run from the terminal. The run has its own thread: no terminal can hold it up."""

import logging
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from logging.handlers import QueueHandler
from queue import SimpleQueue

from rich.console import Console
from rich.live import Live
from rich.text import Text

from rtspindle.cli import output
from rtspindle.errors import listing
from rtspindle.live.service import Service, Status
from rtspindle.runs.folder import Info

_REDRAW_S = 0.5
_LOG_LINE_S = 60  # where there is no terminal to redraw in
_GIL_TURN_S = 0.0002  # the longest that another thread may keep the run waiting


def supervise(service: Service) -> Info | None:
    """Run the service to its end, showing its log and its status."""
    output.on_interrupt(service.stop)
    sys.setswitchinterval(_GIL_TURN_S)
    with _captured_log() as records, ThreadPoolExecutor(1, "service") as pool:
        running = pool.submit(service.run)
        try:
            console, logged_s = Console(stderr=True, soft_wrap=True), time.monotonic()
            with Live(console=console, auto_refresh=False, transient=True) as live:
                finished = False
                while not finished:
                    finished = bool(wait([running], _REDRAW_S).done)
                    while not records.empty():
                        console.print(_log_text(records.get()))
                    if console.is_terminal:
                        live.update(status_text(service.status), refresh=True)
                    elif time.monotonic() - logged_s > _LOG_LINE_S:
                        logged_s = time.monotonic()
                        console.print(status_text(service.status))
        except (OSError, SystemExit):  # the terminal or the pipe has gone, but the night has not
            pass
        return running.result()


def status_text(status: Status) -> Text:
    style = "bold green" if status.state == "nrem" else "bold"
    state = status.state if status.stream == "running" else status.stream
    counts = "  ".join(f"{kind.replace('_', ' ')}s {n}" for kind, n in status.confirmed.items())
    text = Text.assemble(
        output.clock_text(status.signal_s), "  ", (f"{state:<8}", style), "  ", counts
    )
    if status.latency_s is not None:
        text.append(f"  {1000 * status.latency_s:.1f} ms, {status.late} late")
    if status.flags:
        flags = listing(f"{channel} ({flag})" for channel, flag in status.flags.items())
        text.append(f"\nflagged: {flags}", "yellow")
    for alarm in status.alarms:
        text.append(f"\n{output.printable(alarm)}", "bold red")
    return text


def _log_text(record: logging.LogRecord) -> Text:
    warns = record.levelno >= logging.WARNING
    line = f"{time.strftime('%H:%M:%S', time.localtime(record.created))} {'warning: ' * warns}"
    return Text(line + output.printable(record.getMessage()), "yellow" if warns else "")


@contextmanager
def _captured_log() -> Iterator[SimpleQueue[logging.LogRecord]]:
    records: SimpleQueue[logging.LogRecord] = SimpleQueue()
    logger, handler = logging.getLogger("rtspindle"), QueueHandler(records)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield records
    finally:
        logger.removeHandler(handler)
