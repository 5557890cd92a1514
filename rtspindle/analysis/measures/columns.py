"""The analyses' tables and their columns, from which the JSON sidecars are made."""

from rtspindle.runs.columns import Columns


def _columns(**columns: str | tuple[str, str]) -> Columns:
    """Each is a description, or that and a unit."""
    return {
        name: {"Description": about}
        if isinstance(about, str)
        else {"Description": about[0], "Units": about[1]}
        for name, about in columns.items()
    }


_CHANNEL, _KIND = "The channel.", "The kind of event."
_PHASE = "0 is the positive peak, 90 the fall, and 180 or -180 the negative peak."

TABLES = {
    "density": _columns(
        channel=_CHANNEL,
        trial_type=_KIND,
        state="The gate's state.",
        time_s=("How long the channel was unflagged in that state.", "s"),
        events="How many were confirmed.",
        per_minute=("Events over time.", "1/min"),
        duration_s=("The mean duration.", "s"),
        frequency_hz=("The mean frequency.", "Hz"),
        amplitude_uv=("The mean amplitude.", "uV"),
    ),
    "sigma_bins": _columns(
        channel=_CHANNEL,
        onset=("The start of a 20 s bin that is all unflagged NREM.", "s"),
        power_uv2=("Mean power in the spindle band.", "uV^2"),
        per_minute=("Spindles that start in the bin.", "1/min"),
    ),
    "sigma_correlation": _columns(
        channel=_CHANNEL,
        bins="How many bins there are.",
        r="Pearson's correlation of spindle density with sigma power.",
        p="Two-sided, taking the bins as independent.",
    ),
    "trough_histogram": _columns(
        channel=_CHANNEL,
        trial_type=_KIND,
        lag_s=("The middle of a 0.1 s bin, from the channel's own troughs.", "s"),
        onsets="How many events start in it.",
        per_minute=("Onsets over the time that the bin covers, for all troughs.", "1/min"),
    ),
    "trough_order": _columns(
        channel=_CHANNEL,
        trial_type=_KIND,
        troughs="How many downstates there are.",
        before="Onsets in the 0.5 s before a trough.",
        after="Onsets in the 0.5 s after one.",
        p="Two-sided binomial test of before against after.",
    ),
    "onset_phase": _columns(
        channel=_CHANNEL,
        spindles="How many were used.",
        phase_deg=(f"The mean 0.1-1 Hz phase at their onsets. {_PHASE}", "deg"),
        rayleigh_r="The mean vector's length, from 0 (no locking) to 1.",
        p="Rayleigh's test.",
    ),
    "gamma_before_onset": _columns(
        channel=_CHANNEL,
        band="The gamma band, in Hz.",
        spindles="How many were used.",
        before_uv=("The mean envelope in the 0.3 s before their onsets.", "uV"),
        elsewhere_uv=("The same in NREM away from spindles.", "uV"),
        z="The difference, in standard errors.",
    ),
    "coupling": _columns(
        channel=_CHANNEL,
        trial_type="The bursts whose phase is taken, over their first two cycles.",
        events="How many were used.",
        modulation="How far 60-100 Hz amplitude swings with that phase, as a share of its mean.",
        phase_deg=(f"Where that amplitude is largest. {_PHASE}", "deg"),
        z="Against 1000 permutations, seeded by the run's seed.",
        p="The share of those that couple as strongly.",
    ),
    "concordance": _columns(
        trial_type=_KIND,
        channel="One channel.",
        other="Another.",
        events="How many the one has.",
        other_events="How many the other has.",
        concurrent="How many overlap, one to one.",
        q="Twice the concurrent events over all events, from 0 to 1.",
        chance_q="The same with one channel shifted by 5 to 20 s.",
        lag_s=("The median of the other's onset less the one's.", "s"),
    ),
    "thalamocortical": _columns(
        thalamus="The thalamic channel.",
        channel="The cortical channel.",
        spindles="How many of its spindles were used.",
        h2="The share of its spindle-band variance that the thalamus explains, at the best lag.",
        lag_s=("That lag, within 150 ms. It is positive if the cortex follows.", "s"),
    ),
    "slow_wave_order": _columns(
        channel=_CHANNEL,
        waves="How many of its troughs are within 0.3 s of another channel's.",
        rank="Its mean place in those waves, from 0 (first) to 1 (last).",
        lag_s=("The median of its trough less the wave's mean trough.", "s"),
        p="Two-sided binomial test of early places against late ones.",
    ),
    "notes": _columns(table="The table that it is about.", note="What was skipped, and why."),
}
