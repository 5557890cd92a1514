"""Keep the computer from sleeping."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from wakepy import keep


@contextmanager
def kept_awake() -> Iterator[None]:
    with keep.running(on_fail="pass") as mode:
        if not mode.active:
            logging.getLogger("rtspindle").warning(
                "This computer cannot be kept awake from here. See that it is not set to sleep."
            )
        yield
