"""Draw a trigger and its stimulus, from a simulated night: `python -m docs.night`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rtspindle import Run, detect, simulate
from rtspindle.analysis.reference.channel import Floats
from rtspindle.analysis.reference.filters import butterworth
from rtspindle.reporting import style

_WINDOW_S = (-1.6, 2.9)  # around the trough
_SHOWN_HZ = (0.3, 30)


def sequence(run: Run) -> tuple[Any, Any, Any]:
    """A downstate, the spindle after it, and its pulse. The trigger's delay is a typical one."""
    events = run.events[(run.events["status"] == "confirmed") & run.events["trigger"].notna()]
    pulses = run.stimuli[run.stimuli["status"] == "active"].set_index("cue_id")
    spindles = events[events["id"].isin(pulses.index) & events["downstate_id"].isin(events["id"])]
    delays_s = spindles["trigger"] - spindles["onset"]
    spindle = spindles.loc[(delays_s - delays_s.median()).abs().idxmin()]
    downstate = events.set_index("id").loc[spindle["downstate_id"]]
    return downstate, spindle, pulses.loc[spindle["id"]]


def mark_event(axes: Axes, event: Any, start_s: float, side: str) -> None:
    kind, onset_s = event["trial_type"], event["onset"] - start_s
    colour, trigger_s = style.COLOURS[kind], event["trigger"] - start_s
    place = {"transform": axes.get_xaxis_transform()}
    axes.axvspan(onset_s, onset_s + event["duration"], color=colour, alpha=0.17, lw=0)
    axes.text(onset_s + event["duration"] / 2, 1.02, kind, ha="center", weight="bold", **place)
    axes.axvline(trigger_s, color=colour, lw=1.8, ls="--")
    text = f"trigger, {1000 * (trigger_s - onset_s):.0f} ms\nafter onset"
    axes.text(trigger_s + (0.04 if side == "left" else -0.04), 0.03, text, ha=side, **place)


def mark_pulse(axes: Axes, pulse: Any, start_s: float) -> None:
    onset_s, colour = pulse["onset"] - start_s, style.COLOURS["active"]
    end_s = onset_s + pulse["duration"]
    axes.axvspan(onset_s, end_s, 0.86, 0.98, color=colour, lw=0)
    place = {"transform": axes.get_xaxis_transform(), "va": "center"}
    axes.text(end_s + 0.03, 0.92, "stimulus", color=colour, weight="bold", **place)


def draw(uv: Floats, rate_hz: float, run: Run) -> Figure:
    downstate, spindle, pulse = sequence(run)
    start, stop = (round((downstate["peak"] + each) * rate_hz) for each in _WINDOW_S)
    figure = style.new_figure(3.2)
    axes, times_s = figure.subplots(), np.arange(stop - start) / rate_hz
    shown_uv = butterworth(uv, rate_hz, _SHOWN_HZ, order=8)[start:stop]
    axes.plot(times_s, shown_uv, color=style.INK, lw=1.2)
    mark_event(axes, downstate, start / rate_hz, "right")
    mark_event(axes, spindle, start / rate_hz, "left")
    mark_pulse(axes, pulse, start / rate_hz)
    axes.set(xlabel="Time (s)", ylabel="Simulated EEG (µV)", xlim=(0, times_s[-1]))
    axes.margins(y=0.25)
    return figure


if __name__ == "__main__":
    night = simulate("scalp-eeg", 1800, seed=1, strength=9, channels=1, artifacts_per_hour=0)
    run = detect(
        night.samples,
        rate_hz=night.rate_hz,
        labels=night.labels,
        protocol="spindle",
        settings={"protocol.output_delay_s": 0.04},
    )
    with style.styled():
        figure = draw(night.samples[:, 0].astype(float), night.rate_hz, run)
        figure.savefig(Path(__file__).parent / "pictures/night.png", metadata={"Software": None})
