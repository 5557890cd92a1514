"""The pulses that a run really gave, and their controls."""

import numpy as np
import pandas as pd

from rtspindle.runs.run import Run

GROUPS = ("active", "random delay", "sham")


def given_pulses(run: Run) -> pd.DataFrame:
    """The first pulse of each train, with its `onset`, `channel` and `group`.

    Live, an active one counts only if a client fired it, and at the time when that did.
    """
    first = run.stimuli[(run.stimuli["pulse"] == 1) & (run.stimuli["status"] != "withheld")]
    sham, onsets_s = first["status"] == "sham", first["onset"]
    if run.deliveries is not None:
        fired = run.deliveries[run.deliveries["status"] == "delivered"].groupby("id")["onset"].min()
        onsets_s = onsets_s.where(sham, first["id"].map(fired.to_dict())).astype(float)
    groups = np.select([sham, first["condition"] == "random_delay"], GROUPS[:0:-1], GROUPS[0])
    pulses = pd.DataFrame({"onset": onsets_s, "channel": first["channel"], "group": groups})
    return pulses.dropna(subset="onset")
