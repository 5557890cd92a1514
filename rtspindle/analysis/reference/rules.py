"""The steps that the papers have in common. A stretch of samples is a slice."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from rtspindle.analysis.reference.channel import Channel, Floats, Found, Mask


def stretches(mask: Mask) -> list[slice]:
    """Each unbroken run of true samples."""
    return [slice(start, stop) for start, stop in _edges(mask).tolist()]


def _edges(mask: Mask) -> NDArray[np.intp]:
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def bursts(envelope: Floats, peak: float, edge: float) -> list[slice]:
    """The stretches above `edge` that somewhere pass `peak`."""
    edges = _edges(envelope > edge)
    tops = np.maximum.reduceat(np.append(envelope, 0), edges.ravel())[::2]
    return [slice(start, stop) for start, stop in edges[tops > peak].tolist()]


def mean_plus_sds(values: Floats, sds: float) -> float:
    return float(values.mean() + sds * values.std())


def bursts_by_sds(envelope: Floats, channel: Channel) -> list[slice]:
    """Andrillon's thresholds, which Takeuchi and Gonzalez took over: mean + 3 SD, and + 1 SD."""
    in_nrem = channel.in_nrem(envelope)
    return bursts(envelope, mean_plus_sds(in_nrem, 3), mean_plus_sds(in_nrem, 1))


def lasting(spans: Iterable[slice], rate_hz: float, min_s: float, max_s: float) -> list[slice]:
    return [span for span in spans if min_s <= (span.stop - span.start) / rate_hz <= max_s]


def merged(spans: Iterable[slice], rate_hz: float, within_s: float) -> list[slice]:
    """Join stretches that overlap, or are less than `within_s` apart."""
    joined: list[slice] = []
    for span in sorted(spans, key=lambda span: span.start):
        if joined and span.start - joined[-1].stop < within_s * rate_hz:
            joined[-1] = slice(joined[-1].start, max(joined[-1].stop, span.stop))
        else:
            joined.append(span)
    return joined


def as_events(spans: Iterable[slice], height: Floats, rate_hz: float) -> list[Found]:
    """Each with its peak where `height` is largest."""
    return [
        Found(s.start / rate_hz, s.stop / rate_hz, (s.start + int(height[s].argmax())) / rate_hz)
        for s in spans
    ]


def deepest_half_waves(
    channel: Channel, slow_uv: Floats, min_s: float, max_s: float, share: float
) -> list[Found]:
    """The half-waves of the channel's polarity that are as deep as the deepest `share` in NREM."""
    depth_uv = -slow_uv if channel.polarity == "negative" else slow_uv
    waves = lasting(stretches(depth_uv > 0), channel.rate_hz, min_s, max_s)
    troughs = np.array([wave.start + depth_uv[wave].argmax() for wave in waves], int)
    in_nrem = channel.in_nrem(depth_uv, troughs)
    if not len(in_nrem):
        return []
    least_uv = np.quantile(in_nrem, 1 - share)
    deep = (wave for wave, at in zip(waves, troughs, strict=True) if depth_uv[at] >= least_uv)
    return as_events(deep, depth_uv, channel.rate_hz)
