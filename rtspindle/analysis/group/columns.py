"""The group's tables and their columns, from which the JSON sidecars are made."""

from rtspindle.analysis.measures.columns import TABLES as OF_A_NIGHT
from rtspindle.analysis.measures.columns import described

_WHO = {"subject": "The subject of run.json.", "block": "One of protocol.blocks, or all."}
_GROUP = "active, random delay or sham; or blinded."
_MEASURE = "evoked_uv, sigma_db or spindle, as in trains.tsv. The last is a probability."
_INTERVAL = {
    "low": "The lower end of the mean's 95% t interval, over subjects.",
    "high": "The upper end.",
}

TABLES = {
    "effects": described(
        block=_WHO["block"],
        measure=_MEASURE,
        control="What active is compared with: sham, or random delay.",
        subjects="How many had enough trains in both.",
        active="The mean of their means for active trains.",
        baseline="And for the control's.",
        difference="The mean of their differences, active less control.",
        **_INTERVAL,
        dz="The difference over its SD.",
        p="Two-sided paired t-test.",
        p_holm="The same, adjusted by Holm's method for all rows of this table.",
    ),
    "subjects": described(
        **_WHO,
        group=_GROUP,
        measure=_MEASURE,
        trains="How many were measured, in all its nights.",
        mean="Their mean.",
    ),
    "curves": described(
        block=_WHO["block"],
        curve="wave in uV, sigma in dB, or spindle as the probability of being in one.",
        group="active, random delay or sham; or a difference, such as `active - sham`.",
        time_s=("From the train's first pulse.", "s"),
        subjects="How many there are.",
        mean="The mean of their means.",
        **_INTERVAL,
    ),
    "trains": described(**_WHO, run="Its folder.", group=_GROUP) | OF_A_NIGHT["stimuli"],
    "notes": described(note="What was left out, and why."),
}
