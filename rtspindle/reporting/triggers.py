"""How often a trigger was right, and what a wanted precision cost."""

from rtspindle.analysis.night import Night
from rtspindle.reporting.page import Blocks, Table, number, plural

_INTERRUPTED = ("bad_channel", "gap", "truncated")


def blocks(night: Night) -> Blocks:
    events = night.run.events
    events = events[(events["state"] == "nrem") & ~events["reason"].isin(_INTERRUPTED)]
    rows = []
    for kind in night.config.detectors:
        own = events[events["trial_type"] == kind]
        triggers, confirmed = int(own["trigger"].count()), own[own["status"] == "confirmed"]
        delays_s = confirmed["trigger"] - confirmed["onset"]
        right_s = delays_s[delays_s <= confirmed["duration"]]
        shares = (_percent(len(right_s) / n if n else None) for n in (triggers, len(confirmed)))
        rows.append((plural(kind), f"{triggers:,}", *shares, _ms(right_s.median())))
    heads = ("kind", "triggers", "precision (%)", "recall (%)", "median delay (ms)")
    yield Table("Triggers in NREM, against their verdicts", heads, rows)
    yield "A trigger is right if its event was confirmed, and had not yet ended."
    if night.manifest.summary and (tuned := night.manifest.summary.tuning):
        cells = [
            (
                plural(kind),
                _percent(each.wanted),
                _percent(each.precision),
                f"{_percent(each.untuned_recall)} → {_percent(each.recall)}",
                f"{_ms(each.untuned_delay_s)} → {_ms(each.delay_s)}",
            )
            for kind, each in tuned.items()
        ]
        heads = ("kind", "wanted (%)", "reached (%)", "recall (%)", "median delay (ms)")
        yield Table("The precision that was asked for, and its cost", heads, cells)
        yield "Before each arrow is what the threshold as set would have given on the same events."


def _percent(share: float | None) -> str:
    return "-" if share is None else number(100 * share)


def _ms(seconds: float | None) -> str:
    return "-" if seconds is None else number(1000 * seconds)
