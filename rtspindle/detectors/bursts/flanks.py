"""Does a band stand above the 1/f background?

Two flanking bands with the same ratio of corners lie on either side of it. Under any power law, the
band's own power is then the geometric mean of theirs, and whatever is more than that is a peak.
"""

import math
from typing import Annotated

from rtspindle.detectors.common.analytic import Analytic, AnalyticState, mean_power
from rtspindle.dsp.design import Band
from rtspindle.dsp.jit import inline, kernel
from rtspindle.dsp.lanes import WIDTH
from rtspindle.dsp.records import Many, Record

_QUARTER_PEAK_DB = 2.0
_EPOCH_HOPS = 500  # about 10 s
_LEAST_EPOCHS = 30  # until then a channel has the benefit of the doubt
_QUALIFYING_T = 3.4  # p < 0.001 at that many epochs


class Flanks(Record):
    bands: Annotated[Many[Analytic], 3]  # below, own, above; all with one kind of filter


class Spectrum(Record):
    """One channel's NREM so far, as the band's excess in dB in each epoch."""

    hops: int  # of the present epoch
    epochs: int
    total_db: float
    squares_db: float


class FlanksState(Record):
    each: Annotated[Many[Spectrum], WIDTH]
    bands: Annotated[Many[AnalyticState], 3]


def flanked_hz(band_hz: Band) -> tuple[Band, Band, Band]:
    low, high = band_hz
    return (low * low / high, low), band_hz, (high, high * high / low)


@kernel
def peaks_in_every_quarter(state: FlanksState, lane: int, hops: range) -> bool:
    length = hops.stop - hops.start
    for quarter in range(4):
        start, stop = hops.start + quarter * length // 4, hops.start + (quarter + 1) * length // 4
        if stop > start and _excess_db(state, lane, range(start, stop)) < _QUARTER_PEAK_DB:
            return False
    return True


@inline
def learn_spectrum(state: FlanksState, lane: int, hop: int, clean_nrem: bool) -> None:
    """An epoch counts only if all of it was clean NREM."""
    spectrum = state.each[lane]
    spectrum.hops = spectrum.hops + 1 if clean_nrem else 0
    if spectrum.hops == _EPOCH_HOPS:
        excess_db = _excess_db(state, lane, range(hop - _EPOCH_HOPS, hop))
        spectrum.hops, spectrum.epochs = 0, spectrum.epochs + 1
        spectrum.total_db += excess_db
        spectrum.squares_db += excess_db * excess_db


@kernel
def lacks_peak(spectrum: Spectrum) -> bool:
    """Whether there has been enough NREM to tell, and a t-test finds no peak in it."""
    if spectrum.epochs < _LEAST_EPOCHS:
        return False
    mean_db = spectrum.total_db / spectrum.epochs
    variance = max(spectrum.squares_db / spectrum.epochs - mean_db * mean_db, 0.0)
    return mean_db < _QUALIFYING_T * math.sqrt(variance / (spectrum.epochs - 1))


@kernel
def _excess_db(state: FlanksState, lane: int, hops: range) -> float:
    below, above = mean_power(state.bands[0], lane, hops), mean_power(state.bands[2], lane, hops)
    return 10 * math.log10(mean_power(state.bands[1], lane, hops) / math.sqrt(below * above))
