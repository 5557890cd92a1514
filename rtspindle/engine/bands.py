"""Hold a configuration's frequencies against the sampling rate."""

from typing import Any

from rtspindle.config import Config
from rtspindle.config.detectors import Burst
from rtspindle.detectors.polarity import GAMMA_HZ
from rtspindle.dsp.design import Band
from rtspindle.errors import UserError

MIN_RATE_HZ = 40
MAX_RATE_HZ = 100_000

_USABLE_SHARE = 0.95  # of the Nyquist frequency; a filter cannot end right on it


def usable_config(config: Config, rate_hz: float, notes: list[str]) -> tuple[Config, float]:
    """The configuration as the rate can serve it, and the highest frequency in use.

    A detector's own band must fit. What only assists is narrowed or skipped, with a note.
    """
    nyquist_hz = rate_hz / 2
    for name, detector in config.detectors.items():
        if detector.band_hz[1] >= nyquist_hz:
            raise UserError(
                f"{name}.band_hz reaches {detector.band_hz[1]:g} Hz, but at {rate_hz:g} Hz the "
                f"Nyquist frequency is {nyquist_hz:g} Hz. Lower the band, or check the rate."
            )
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise UserError(
            f"The rate is {rate_hz:g} Hz, and must be from {MIN_RATE_HZ} to {MAX_RATE_HZ} Hz."
        )
    slowest, fastest = config.hardware.rate_hz
    if not slowest <= rate_hz <= fastest:
        notes.append(
            f"{rate_hz:g} Hz is unusual for {config.profile}, which expects "
            f"{slowest:g} to {fastest:g} Hz."
        )
    table: dict[str, Any] = config.model_dump()
    table["mains"]["frequency_hz"] = [hz for hz in config.mains.frequencies_hz if hz < nyquist_hz]
    notes.extend(
        f"The {hz:g} Hz notch is skipped: it is not below the Nyquist frequency."
        for hz in config.mains.frequencies_hz
        if hz >= nyquist_hz
    )

    if config.downstate.find_polarity and GAMMA_HZ[1] >= _USABLE_SHARE * nyquist_hz:
        table["downstate"]["find_polarity"] = False
        notes.append(
            f"downstate.find_polarity is skipped: {rate_hz:g} Hz cannot carry 60-100 Hz. "
            f"Troughs are taken to be {config.downstate.polarity}."
        )

    tops_hz = [detector.corners_hz[1] for detector in config.detectors.values()]

    def fit(band_hz: Band, key: str) -> Band:
        (low, high), top = band_hz, _USABLE_SHARE * nyquist_hz
        if low >= _USABLE_SHARE * top:
            raise UserError(
                f"{key} starts at {low:g} Hz, but at {rate_hz:g} Hz the Nyquist frequency is "
                f"{nyquist_hz:g} Hz. Lower the band, or check the rate."
            )
        if high > top:
            notes.append(f"{key} is narrowed from {low:g}-{high:g} Hz to end at {top:g} Hz.")
        tops_hz.append(min(high, top))
        return low, min(high, top)

    terms = {
        f"{name}.trigger.terms": table[name]["trigger"]["terms"]
        for name, detector in config.detectors.items()
        if isinstance(detector, Burst)
    }
    if config.gate.mode == "auto":
        terms["gate.terms"] = table["gate"]["terms"]
        table["gate"]["arousal_band_hz"] = fit(config.gate.arousal_band_hz, "gate.arousal_band_hz")
    for key, group in terms.items():
        for term in group:
            term["band_hz"] = term["band_hz"] and fit(term["band_hz"], f"A band of {key}")
    return Config.model_validate(table), max(tops_hz, default=0)
