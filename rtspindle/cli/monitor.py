"""rtspindle monitor"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

from typer import Option

from rtspindle.bus import DEFAULT_ENDPOINT
from rtspindle.cli import options as opt
from rtspindle.cli import output, process

Wanted = Annotated[bool, Option("--monitor", help="Also serve the live monitor's page.")]


def monitor(
    endpoint: opt.Endpoint = DEFAULT_ENDPOINT,
    port: Annotated[
        int, Option(metavar="N", min=0, max=65535, help="The page's. 0 is any free one.")
    ] = 0,
    keys: opt.Keys = None,
) -> None:
    """Watch a live run, and arm or disarm it, in a browser on this computer."""
    from rtspindle.monitor.server import Monitor

    process.exit_on_interrupt()
    with Monitor(endpoint, port, keys) as served:
        output.say(f"Watching {endpoint}. Open this address in a browser. Ctrl-C ends the monitor.")
        print(served.address, flush=True)
        while True:
            time.sleep(1)


@contextmanager
def monitored(endpoint: str, wanted: bool) -> Iterator[str | None]:
    """What --monitor does. It gives the page's address."""
    if not wanted:
        yield None
        return
    from rtspindle.monitor.process import monitor_beside

    with monitor_beside(endpoint) as address:
        output.say(f"The monitor is at {address}")
        yield address
