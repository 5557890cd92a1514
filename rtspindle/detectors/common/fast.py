"""The power of a band that decimation would remove, taken at the source's rate and kept by hop."""

from rtspindle.detectors.common.clock import Clock
from rtspindle.dsp.fir import Ring, slot
from rtspindle.dsp.iir import Cascade, CascadeState, run_cascade
from rtspindle.dsp.jit import inline
from rtspindle.dsp.lanes import Lanes, spread
from rtspindle.dsp.records import Record


class FastBand(Record):
    band: Cascade  # with no sections, it is off


class FastBandState(Record):
    energy: Lanes  # since the last hop
    band: CascadeState
    powers: Ring


@inline
def follow_fast(fast: FastBand, state: FastBandState, x: Lanes) -> None:
    """Call at every sample."""
    if fast.band.count:
        y = run_cascade(fast.band, state.band, x)
        state.energy += y * y


@inline
def close_hop(state: FastBandState, clock: Clock) -> None:
    state.powers[slot(clock.hop)] = state.energy / (clock.hop_s * clock.rate_hz) + 1e-12
    state.energy = spread(0.0)
