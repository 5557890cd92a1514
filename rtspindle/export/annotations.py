"""What a run found and did, as annotations. MNE selects epochs by any part between slashes."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from rtspindle.analysis.pulses import BLINDED, has_delays, is_blinded, pulses_of
from rtspindle.export.edf_plus import Annotation
from rtspindle.runs.run import Run, manifest_of

_STATES = {"nrem": "nrem", "gap": "BAD_gap"}  # MNE passes over what starts with BAD
_OF_DELIVERY = {"unreported": "unconfirmed", "faded": "faded"}
_NO_TIMES = "So are the pulses themselves, since their times would show the random delays."
_OWN_TAG = re.compile(
    r"stimulus|active|sham|dropped|blinded|random_delay|requested|unconfirmed|faded|pulse\d+"
)
_NOTES = {
    "dropped": "that a client dropped are called stimulus/dropped",
    "unreported": "of which no client reported are marked /unconfirmed",
}


def annotations_of(run: Run, *, unblind: bool) -> list[Annotation]:
    events = run.events[run.events["status"] == "confirmed"]
    states = run.states[run.states["trial_type"].isin(_STATES)]
    texts = (events["trial_type"] + "/" + events["channel"], states["trial_type"].map(_STATES))
    found = (
        Annotation(*row)
        for table, text in zip((events, states), texts, strict=True)
        for row in zip(table["onset"], table["duration"], text, strict=True)
    )
    return sorted([*found, *_pulses(run, blinded=is_blinded(run, unblind=unblind))])


def notes_on_pulses(run: Run, *, unblind: bool) -> list[str]:
    if is_blinded(run, unblind=unblind):
        return [BLINDED, _NO_TIMES] if has_delays(run) else [BLINDED]
    counts = pulses_of(run)["delivery"].value_counts()
    return [
        f"{counts[fate]} active pulse(s) {text}." for fate, text in _NOTES.items() if fate in counts
    ]


def _pulses(run: Run, *, blinded: bool) -> Iterator[Annotation]:
    protocol = manifest_of(run).settings().protocol
    has_blocks = bool(protocol and protocol.blocks)
    for pulse in pulses_of(run, blinded=blinded).dropna(subset="onset").to_dict("records"):
        tags = ["blinded"] if blinded else _tags(pulse, has_blocks)
        if pulse["pulse"] > 1:
            tags.append(f"pulse{pulse['pulse']}")
        text = "/".join(["stimulus", *tags])
        yield Annotation(pulse["onset"], 0 if blinded else pulse["duration"], text)


def _tags(pulse: Mapping[Any, Any], has_blocks: bool) -> list[str]:
    tags = [
        "dropped" if pulse["delivery"] == "dropped" else pulse["status"],
        None if pd.isna(pulse["stimulus"]) else _plain(pulse["stimulus"]),
        _plain(pulse["trial_type"]) if has_blocks else None,
        "random_delay" if pulse["condition"] == "random_delay" else None,
        "requested" if pulse["requested"] else None,
        _OF_DELIVERY.get(pulse["delivery"]),
    ]
    return [tag for tag in tags if tag]


def _plain(name: str) -> str:
    """A user's name is one tag, none of ours, and holds none of EDF+'s separators."""
    if _OWN_TAG.fullmatch(name):
        return f"{name}_"
    return "".join(each if each.isprintable() and each != "/" else "_" for each in name)
