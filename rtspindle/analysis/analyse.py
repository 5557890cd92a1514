"""The analyses of a night, from its run folder."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from rtspindle.analysis.measures import association, coupling, density, spindles, timing
from rtspindle.analysis.measures.columns import TABLES
from rtspindle.analysis.measures.results import Results, write_tables
from rtspindle.analysis.night import Night
from rtspindle.analysis.pulses import BLINDED, is_blinded, pulses_of
from rtspindle.analysis.reference.channel import Band, Floats
from rtspindle.analysis.responses import Windows, measure_responses
from rtspindle.analysis.trace import Track
from rtspindle.analysis.traces import Traces, spans_of
from rtspindle.config.load import PathArgument
from rtspindle.engine.montage import find_label
from rtspindle.errors import UserError
from rtspindle.runs.folder import check_vacant
from rtspindle.runs.run import RunArgument, as_run

_BURSTS = ("spindle", "theta_burst")
_OF_SEVERAL = ("concordance", "spread", "fast_before_slow", "slow_wave_order", "spindle_wave_order")
_OF_SIGNALS = (
    "sigma_bins",
    "sigma_correlation",
    "sigma_by_width",
    "onset_phase",
    "gamma_before_onset",
    "coupling",
    "thalamocortical",
)


def analyse(
    run: RunArgument,
    *,
    out: PathArgument | None = None,
    source: PathArgument | None = None,
    thalamus: Sequence[str] = (),
    evoked_s: tuple[float, float] = Windows.evoked_s,
    spindle_s: tuple[float, float] = Windows.spindle_s,
    unblind: bool = False,
    on_progress: Callable[[float], None] = lambda share: None,
) -> dict[str, pd.DataFrame]:
    """Analyse a run's confirmed events and its pulses, and return tidy tables by name.

    The table `notes` says what was skipped, and why. `source` is the recording, if it is not where
    the run left it. `thalamus` names the thalamic channels. A pulse's response is measured in the
    windows `evoked_s` and `spindle_s` after it. A blinded run's conditions are left out, unless
    `unblind` is given. The tables are written only if `out` is given.
    """
    night = Night(as_run(run))
    names = [thalamus] if isinstance(thalamus, str) else thalamus
    thalamic = list(dict.fromkeys(find_label(name, night.channels, "The run") for name in names))
    if out:
        check_vacant(Path(out))
    results, windows = Results(), Windows(evoked_s, spindle_s)
    blinded = is_blinded(night.run, unblind=unblind)
    pulses = pulses_of(night.run, blinded=blinded)
    has_events = (night.run.events["status"] == "confirmed").any()
    if has_events:
        _within_channels(night, results)
        _between_channels(night, results)
    else:
        of_events = (name for name in TABLES if name not in ("stimuli", "notes"))
        results.note(of_events, "No event was confirmed.")
    has_responses = len(pulses) > 0 and not blinded
    waiting = list(_OF_SIGNALS) if has_events else []  # the tables that need the samples
    if has_responses:
        waiting.append("stimuli")
    with ExitStack() as stack:
        try:
            traces = night.open(Path(source) if source else None, stack) if waiting else None
        except UserError as error:
            if source:
                raise
            traces = None
            results.note(waiting, f"Skipped. {error} Name the recording with --source.")
        if traces and has_events:
            _of_signals(night, traces, thalamic, results, on_progress)
        if traces and has_responses:
            pulses = measure_responses(night, traces, pulses, windows).pulses
    if len(pulses):
        results.add(
            "stimuli", ({str(k): v for k, v in row.items()} for row in pulses.to_dict("records"))
        )
    if blinded or not len(pulses):
        results.note(["stimuli"], BLINDED if blinded else "The run had no active or sham pulse.")
    tables = results.tables()
    if out:
        write_tables(tables, Path(out))
    return tables


def _within_channels(night: Night, results: Results) -> None:
    results.add("density", density.density(night.run, night.channels, [*night.config.detectors]))
    events = night.run.events.query("trial_type == 'spindle' and status == 'confirmed'")
    in_any_state_s = {name: own.to_numpy(float) for name, own in events.groupby("channel")["onset"]}
    for channel in night.channels:
        onsets_s = night.spans(channel, "spindle")[:, 0]
        tables = {
            "chirp": spindles.chirp(night.events(channel, "spindle")),
            "slow_wave_association": timing.slow_wave_association(
                onsets_s, night.troughs_s(channel)
            ),
            "before_rem": spindles.before_rem(
                in_any_state_s.get(channel, onsets_s), night.run.stages
            ),
        }
        for table, rows in tables.items():
            results.add(table, rows, channel=channel)
        for kind in _BURSTS:
            times_s = night.spans(channel, kind)[:, 0], night.troughs_s(channel)
            names = {"channel": channel, "trial_type": kind}
            results.add("trough_histogram", timing.trough_histogram(*times_s), **names)
            results.add("trough_order", timing.trough_order(*times_s), **names)


def _between_channels(night: Night, results: Results) -> None:
    if len(night.channels) < 2:
        results.note(_OF_SEVERAL, "Skipped. The run has only one channel.")
        return
    for kind in night.config.detectors:
        spans = {channel: night.spans(channel, kind) for channel in night.channels}
        results.add("concordance", timing.concordance(spans), trial_type=kind)
    troughs_s = {channel: night.troughs_s(channel) for channel in night.channels}
    results.add("slow_wave_order", timing.slow_wave_order(troughs_s))
    associated_s = {
        channel: timing.with_spindles(own_s, night.spans(channel, "spindle")[:, 0])
        for channel, own_s in troughs_s.items()
    }
    results.add("spindle_wave_order", timing.slow_wave_order(associated_s))
    nrem_s = night.run.states.query("trial_type == 'nrem'")["duration"].sum()
    results.add("spread", spindles.spread(night.run.groups, nrem_s))
    if not night.config.spindle.fast_from_hz:
        results.note(["fast_before_slow"], "Skipped. The run had no spindle.fast_from_hz.")
        return
    own = {channel: night.events(channel, "spindle") for channel in night.channels}
    fast, slow = (
        {channel: spans_of(rows[rows["subtype"] == subtype]) for channel, rows in own.items()}
        for subtype in ("fast", "slow")
    )
    results.add("fast_before_slow", timing.fast_before_slow(fast, slow))


def _of_signals(
    night: Night,
    traces: Traces,
    thalamic: list[str],
    results: Results,
    on_progress: Callable[[float], None],
) -> None:
    def holds(table: str, band_hz: Band) -> bool:
        fits = band_hz[1] <= coupling.HIGHEST_SHARE * traces.rate_hz
        if not fits:
            band = "{:g}-{:g} Hz".format(*band_hz)
            results.note([table], f"Skipped at {band}, which {traces.rate_hz:g} Hz cannot hold.")
        return fits

    sigma_hz = night.config.spindle.band_hz
    gamma_bands_hz = [band for band in coupling.GAMMA_BANDS_HZ if holds("gamma_before_onset", band)]
    coupled = _BURSTS if holds("coupling", coupling.HIGH_GAMMA_HZ) else ()
    if not 0 < len(thalamic) < len(night.channels):
        results.note(["thalamocortical"], "Skipped. Name some channels, not all, with --thalamus.")
    for done, channel in enumerate(night.channels, 1):
        track, spans = traces.load(channel), night.spans(channel, "spindle")
        _around_spindles(track, spans, sigma_hz, gamma_bands_hz, results, channel)
        onsets_s = spans[:, 0]
        if night.config.spindle.vetoes.antiphase and traces.is_pair(channel):
            onsets_s = coupling.reversed_at(traces.load(channel, with_depth=True), onsets_s)
        results.add("onset_phase", coupling.onset_phase(track, onsets_s), channel=channel)
        for kind in coupled:
            onsets_s = night.spans(channel, kind)[:, 0]
            band_hz = getattr(night.config, kind).band_hz
            rows = coupling.phase_amplitude(track, onsets_s, band_hz, night.config.seed)
            results.add("coupling", rows, channel=channel, trial_type=kind)
        if channel not in thalamic:
            for name in thalamic:
                driver = association.in_band(traces.load(name), sigma_hz)
                cortex = association.in_band(track, sigma_hz)
                rows = association.thalamocortical(driver, cortex, spans)
                results.add("thalamocortical", rows, thalamus=name, channel=channel)
        on_progress(done / len(night.channels))


def _around_spindles(
    track: Track,
    spans: Floats,
    sigma_hz: Band,
    gamma_bands_hz: Sequence[Band],
    results: Results,
    channel: str,
) -> None:
    onsets_s = spans[:, 0]
    bins = results.add("sigma_bins", density.sigma_bins(track, onsets_s, sigma_hz), channel=channel)
    results.add("sigma_correlation", density.sigma_correlation(bins), channel=channel)
    results.add("sigma_by_width", density.sigma_by_width(bins), channel=channel)
    for band_hz in gamma_bands_hz:
        rows = coupling.gamma_before_onset(track, spans, band_hz)
        results.add("gamma_before_onset", rows, channel=channel)
