"""What the protocol did: where its pulses landed, the response, and what it withheld."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rtspindle.analysis.night import Night
from rtspindle.analysis.pulses import GROUPS, pulses_of
from rtspindle.analysis.reference.channel import Floats
from rtspindle.analysis.responses import RESPONSE_WINDOW_S, phase_band_hz
from rtspindle.config.rule import Rule
from rtspindle.protocols.playlist import uncued
from rtspindle.reporting import style
from rtspindle.reporting.page import Blocks, Headlines, Notice, Picture, Table, band, number
from rtspindle.reporting.signals import Epochs, Signals
from rtspindle.runs.columns import STIMULI
from rtspindle.runs.run import Run

_PHASE_EDGES = np.linspace(0, 2 * np.pi, 25)


def blocks(night: Night, signals: Signals, *, blinded: bool) -> Blocks:
    run, protocol = night.run, night.config.protocol
    if not protocol:
        yield "The run had no protocol, and ordered no stimuli."
        return
    if blinded:
        yield Notice(
            "This run is blinded. Its conditions, deliveries, phases and responses are left out. "
            "To see them, run rtspindle report with --unblind."
        )
    elif protocol.blinded:
        yield Notice("Unblinded: this report shows the conditions of a blinded run.")
    yield Headlines({name: f"{count:,}" for name, count in _counts(run, blinded=blinded).items()})
    if not blinded:
        if protocol.stimuli:
            yield _by_stimulus(night)
        yield from _landings(night, signals)
        if run.deliveries is not None and len(rows := _failures(run.deliveries)):
            yield Table("Ordered, but not delivered", ("status", "reason", "pulses"), rows, 2)
    reasons = run.stimuli["reason"][run.stimuli["status"] == "withheld"].value_counts()
    if len(reasons):
        meanings = STIMULI["reason"]["Levels"]
        rows = [(each, meanings.get(each, ""), f"{count:,}") for each, count in reasons.items()]
        yield Table("Why pulses were withheld", ("reason", "meaning", "pulses"), rows, 2)


def delivered_pulses(deliveries: pd.DataFrame) -> int:
    """Test pulses have no id, and two clients may both fire one pulse."""
    return int(deliveries["id"][deliveries["status"] == "delivered"].nunique())


def _counts(run: Run, *, blinded: bool) -> dict[str, int]:
    active, sham, withheld = (
        int((run.stimuli["status"] == status).sum()) for status in ("active", "sham", "withheld")
    )
    if blinded:
        return {"Pulses, active or sham": active + sham, "Withheld": withheld}
    fired = {} if run.deliveries is None else {"Delivered": delivered_pulses(run.deliveries)}
    return {"Active pulses ordered": active, **fired, "Sham": sham, "Withheld": withheld}


def _failures(deliveries: pd.DataFrame) -> list[tuple[object, ...]]:
    failed = deliveries.loc[
        deliveries["status"].isin(["dropped", "unreported"]), ["status", "reason"]
    ]
    return list(failed.fillna("n/a").value_counts().reset_index().itertuples(index=False))


def _by_stimulus(night: Night) -> Table:
    pulses, left_out = pulses_of(night.run), uncued(night.config)
    first, rows = pulses[pulses["pulse"] == 1], []
    for each in night.config.protocol.stimuli if night.config.protocol else ():
        own = first[first["stimulus"] == each.name]
        counts = (
            (own["status"] == "active").sum(),
            own["delivery"].isin(["delivered", "faded"]).sum(),
            (own["delivery"] == "faded").sum(),
            (own["status"] == "sham").sum(),
        )
        rows.append((each.name, "uncued" if each.name in left_out else "cued", *counts))
    heads = ("stimulus", "for this subject", "ordered", "delivered", "of which faded", "sham")
    return Table("Trains by stimulus", heads, rows, 2)


def _landings(night: Night, signals: Signals) -> Blocks:
    if not any(each.phases for each in signals.landings.values()):
        if not signals.problem:
            yield "No pulse landed on a clean signal, so there is no phase or response to show."
        return
    if night.run.deliveries is None:
        times = (
            "The times are those of stimuli.tsv. This run was offline and played nothing, so it "
            "cannot have caused a difference between active and sham."
        )
    else:
        times = (
            "Active pulses are those that deliveries.tsv has as delivered, at its times. "
            "Sham ones are at the times of stimuli.tsv."
        )
    yield (
        "The figures use each train's first pulse, on the channel or mean that gave its cue. "
        f"{times}"
    )
    rules = night.config.protocol.rules if night.config.protocol else ()
    for rule in {each.name: each for each in rules}.values():
        groups = {name: own for name in GROUPS if (own := signals.landings.get((rule.name, name)))}
        phases = {name: np.array(own.phases) for name, own in groups.items() if own.phases}
        if not phases:
            continue
        if len(rules) > 1:
            yield f"In the block {rule.name}:"
        yield _phases(night, rule, phases)
        responses = {name: own.response for name, own in groups.items()}
        if any(each.count for each in responses.values()):
            yield _responses(night, responses, {name: own.sigma for name, own in groups.items()})


def _phases(night: Night, rule: Rule, phases: Mapping[str, Floats]) -> Picture:
    target_deg, figure = rule.phase_deg, style.new_figure(3.4)
    rim = 1.05 * max(_shares(own).max() for own in phases.values())
    (row,) = figure.subplots(1, len(phases), squeeze=False, subplot_kw={"projection": "polar"})
    for axes, (group, own) in zip(row, phases.items(), strict=True):
        _draw_phases(axes, group, own, target_deg, rim)
    aim = "" if target_deg is None else f", and the dashed one the target of {target_deg:g}°"
    return style.picture(
        figure,
        f"The phase at which pulses landed, from a zero-phase filter at "
        f"{band(phase_band_hz(night.config, rule.name))}. Time runs clockwise, and rings are "
        f"shares of the pulses. The solid line is the mean, as long as R with the rim as 1{aim}.",
    )


def _shares(phases: Floats) -> Floats:
    """In per cent, by bin."""
    return np.asarray(100 * np.histogram(phases % (2 * np.pi), _PHASE_EDGES)[0] / len(phases))


def _draw_phases(
    axes: Axes, group: str, phases: Floats, target_deg: float | None, rim: float
) -> None:
    mean = np.exp(1j * phases).mean()
    look = {"color": style.COLOURS[group], "edgecolor": "white"}
    axes.bar(_PHASE_EDGES[:-1], _shares(phases), _PHASE_EDGES[1], align="edge", alpha=0.8, **look)
    axes.plot([np.angle(mean)] * 2, (0, rim * abs(mean)), color=style.INK, lw=2.2)
    if target_deg is not None:
        axes.plot([np.radians(target_deg)] * 2, (0, rim), color=style.INK, lw=1, ls="--")
    axes.set(theta_zero_location="N", theta_direction=-1, ylim=(0, rim), axisbelow=True)
    axes.set_xticks(np.arange(4) * np.pi / 2, ("0° peak", "90°\nfall", "180° trough", "−90°\nrise"))
    axes.set_rlabel_position(np.degrees(np.angle(mean)) + 150)
    axes.yaxis.get_major_locator().base.set_params(nbins=4)
    axes.yaxis.set_major_formatter("{x:g}%")
    axes.tick_params(axis="x", pad=6)
    axes.tick_params(axis="y", labelsize=8, labelcolor=style.GREY)
    figures = f"mean {number(np.degrees(np.angle(mean)))}°, R = {abs(mean):.2f}"
    axes.set_title(f"{group.capitalize()} (n = {len(phases):,})\n{figures}", loc="center")


def _responses(
    night: Night, responses: Mapping[str, Epochs], sigma: Mapping[str, Epochs]
) -> Picture:
    figure = style.new_figure(3.3)
    labels = ("Signal (µV)", f"Envelope at {band(night.config.spindle.band_hz)} (µV)")
    row = figure.subplots(1, 2)
    for axes, groups, label in zip(row, (responses, sigma), labels, strict=True):
        for group, epochs in groups.items():
            if epochs.count:
                _draw_mean(axes, group, epochs)
        axes.axvline(0, color=style.INK, lw=1)
        axes.set(xlabel="Time from the pulse (s)", ylabel=label, xlim=RESPONSE_WINDOW_S)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside upper left", ncols=3)
    return style.picture(
        figure,
        "The mean signal and spindle-band envelope around pulses, ± 1 standard error. Each epoch's "
        "own mean is taken off its signal, and those that touch a gap or a flag are left out.",
    )


def _draw_mean(axes: Axes, group: str, epochs: Epochs) -> None:
    count, mean_uv, colour = epochs.count, epochs.mean, style.COLOURS[group]
    label = f"{group} (n = {count:,})"
    axes.plot(epochs.times_s, mean_uv, style.LINES.get(group, "-"), color=colour, label=label)
    if count > 1:
        limits_uv = mean_uv - epochs.error, mean_uv + epochs.error
        axes.fill_between(epochs.times_s, *limits_uv, color=colour, alpha=0.2, lw=0)
