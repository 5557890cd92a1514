"""What the engine has learned of a channel, read out of the kernel's memory."""

import math

from rtspindle.detectors.bursts import vetoes
from rtspindle.detectors.common.outbox import Topic
from rtspindle.detectors.waves import downstate
from rtspindle.detectors.waves.polarity import gamma_drop_db
from rtspindle.engine.machine import Machine
from rtspindle.messages import ChannelSummary


def summarise_channel(machine: Machine, index: int, spikes: int) -> ChannelSummary:
    tile, lane = machine.place(index)
    spindles, waves = tile.bursts[Topic.SPINDLE].each[lane], tile.downstate.each[lane]
    thresholds = {
        "spindle": tile.bursts[Topic.SPINDLE].outline.peak_baseline.threshold[lane],
        "theta_burst": tile.bursts[Topic.THETA_BURST].outline.peak_baseline.threshold[lane],
        "downstate": tile.downstate.threshold_uv[lane],
    }
    drop_db = gamma_drop_db(waves.polarity, tile.downstate.sign[lane])
    spectrum = tile.bursts[Topic.SPINDLE].vetoes.flanks.each[lane]
    unqualified = {
        topic.name.lower(): vetoes.is_unqualified(
            machine.core.bursts[topic].vetoes, tile.bursts[topic].vetoes, lane
        )
        for topic in (Topic.SPINDLE, Topic.THETA_BURST)
    } | {"downstate": downstate.is_unqualified(machine.core.downstate, tile.downstate, lane)}
    estimates = {name: state.each[lane] for name, _, state in machine.baselines(tile)}
    return ChannelSummary(
        name=machine.names[index],
        nrem_s=float(tile.channels.each[lane].nrem_s),
        thresholds_uv={name: _learned(thresholds[name]) for name in machine.config.detectors},
        baselines={
            name: (float(estimate.centre), float(estimate.spread))
            for name, estimate in estimates.items()
            if estimate.spread
        },
        spindle_hz=_learned(spindles.mean_hz),
        trough_to_peak_s=_learned(waves.mean_trough_to_peak_s),
        polarity="negative" if tile.downstate.sign[lane] < 0 else "positive",
        gamma_drop_db=None if math.isnan(drop_db) else float(drop_db),
        spindle_peak_db=float(spectrum.total_db / spectrum.epochs) if spectrum.epochs else None,
        unqualified=tuple(kind for kind, rejected in unqualified.items() if rejected),
        spikes=spikes,
    )


def _learned(value: float) -> float | None:
    return float(value) if 0 < value < math.inf else None
