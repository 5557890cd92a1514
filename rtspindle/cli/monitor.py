"""rtspindle monitor"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

from typer import Argument, Option

from rtspindle.bus import DEFAULT_ENDPOINT
from rtspindle.cli import options as opt
from rtspindle.cli import output, process


def monitor(
    endpoint: Annotated[
        str, Argument(metavar="[ENDPOINT]", help="The run's --publish.")
    ] = DEFAULT_ENDPOINT,
    port: Annotated[
        int, Option(metavar="N", min=0, max=65535, help="The page's. 0 is any free one.")
    ] = 0,
    keys: opt.Keys = None,
) -> None:
    """Watch and control a live run in a browser.

    rtspindle monitor
    rtspindle monitor tcp://127.0.0.1:5791 --port 8080
    """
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
