"""Our own rule for a mouse's downstates, which Uygun's preset borrows."""

import numpy as np

from rtspindle.analysis.reference import filters, rules
from rtspindle.analysis.reference.channel import Channel, Found

_MEDIANS = 2.3
_ENVELOPE_PER_MAGNITUDE = 1.1774 / 0.6745  # the medians of Gaussian noise's envelope and of |x|


def downstates(channel: Channel) -> list[Found]:
    slow_uv = filters.butterworth(channel.uv, channel.rate_hz, (0.5, 6), order=2)
    depth_uv = -slow_uv if channel.polarity == "negative" else slow_uv
    least_uv = (
        _MEDIANS * _ENVELOPE_PER_MAGNITUDE * float(np.median(np.abs(channel.in_nrem(slow_uv))))
    )
    waves = rules.lasting(rules.bursts(depth_uv, least_uv, 0), channel.rate_hz, 0.1, 1)
    return rules.as_events(waves, depth_uv, channel.rate_hz)
