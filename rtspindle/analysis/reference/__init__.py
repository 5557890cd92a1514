"""The five papers' methods as published: zero-phase, with thresholds from all the NREM.

The engine is held against these, so they share no code and no settings with it. Each takes one
channel at a time.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeAlias

from rtspindle.analysis.reference import andrillon, gonzalez, kim, mouse, takeuchi, uygun
from rtspindle.analysis.reference.channel import Channel, Found, Pool
from rtspindle.errors import UserError, listing

__all__ = ["METHODS", "Channel", "Found", "Method", "Pool", "method_of"]

Method: TypeAlias = Mapping[str, Callable[[Channel], list[Found]]]
"""A detector for each kind of event. Each needs a channel that has some NREM."""

# Where a paper defines no theta burst or no downstate, these stand in.
_GONZALEZ: Method = {
    "spindle": gonzalez.spindles,
    "theta_burst": gonzalez.theta_bursts,
    "downstate": gonzalez.downstates,
}

METHODS: dict[str, Method] = {
    "andrillon2011": {
        **_GONZALEZ,
        "spindle": andrillon.spindles,
        "downstate": andrillon.downstates,
    },
    "gonzalez2018": _GONZALEZ,
    "gonzalez2018-scalp": {
        **_GONZALEZ,
        "spindle": partial(gonzalez.spindles, peak_mads=1),
        "downstate": partial(gonzalez.downstates, deepest_share=0.1),
    },
    "kim2015": {**_GONZALEZ, "spindle": kim.spindles, "downstate": kim.downstates},
    "takeuchi2015": {**_GONZALEZ, "spindle": takeuchi.spindles},
    "uygun2019": {**_GONZALEZ, "spindle": uygun.spindles, "downstate": mouse.downstates},
}


def method_of(preset: str) -> Method:
    """The published method that a preset is named for."""
    if preset not in METHODS:
        raise UserError(
            f'The preset "{preset}" follows no paper, so there is no reference to compare it with. '
            f"Choose a --preset from: {listing(METHODS)}."
        )
    return METHODS[preset]
