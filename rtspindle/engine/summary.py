"""What the engine has learned of a channel, read out of the kernel's memory."""

import math
from dataclasses import dataclass

from rtspindle.config.sleep import ChannelCalibration
from rtspindle.detectors.outbox import Topic
from rtspindle.engine.machine import Machine


@dataclass(frozen=True)
class ChannelSummary:
    name: str
    nrem_s: float
    """How much clean NREM its baselines have learned from."""
    thresholds_uv: dict[str, float | None]
    """By kind of event. None until there is one."""
    calibration: ChannelCalibration


def summarise_channel(machine: Machine, index: int) -> ChannelSummary:
    tile, lane = machine.place(index)
    spindles, waves = tile.bursts[Topic.SPINDLE].each[lane], tile.downstate.each[lane]
    thresholds = {
        "spindle": tile.bursts[Topic.SPINDLE].peak_baseline.threshold[lane],
        "theta_burst": tile.bursts[Topic.THETA_BURST].peak_baseline.threshold[lane],
        "downstate": waves.threshold_uv,
    }
    estimates = {name: state.each[lane] for name, _, state in machine.baselines(tile)}
    calibration = ChannelCalibration(
        baselines={name: (e.centre, e.spread) for name, e in estimates.items() if e.spread},
        spindle_hz=spindles.mean_hz or None,
        trough_to_peak_s=waves.mean_trough_to_peak_s or None,
        polarity="negative" if tile.downstate.sign[lane] < 0 else "positive",
    )
    return ChannelSummary(
        machine.names[index],
        float(tile.channels.each[lane].nrem_s),
        {name: float(uv) if 0 < uv < math.inf else None for name, uv in thresholds.items()},
        calibration,
    )
