"""Everything that can forbid a stimulus. Each check returns the reason, or None."""

import math
from collections import deque
from collections.abc import Iterable

from rtspindle.config.protocol import Protocol
from rtspindle.messages import Cue, FlagChange, StageChange, StageName, StateChange, StateName
from rtspindle.protocols.train import Train

_SLACK_S = 1e-9


class Guard:
    def __init__(self, wanted: Protocol, after_spike_s: float) -> None:
        self._wanted, self._after_spike_s = wanted, after_spike_s
        self.armed = self.held = False
        self.state: StateName = "warmup"
        self.stage: StageName = "unknown"
        self._flagged: set[str] = set()
        self._gap_until_s = self._emg_until_s = self._spike_until_s = -math.inf
        most = max(rule.train.pulses for rule in wanted.rules)
        self._pulses_s: deque[tuple[float, float]] = deque(maxlen=2 * most + 64)  # onset, end
        self._trains_s: deque[float] = deque(maxlen=wanted.max_per_minute)
        self.trains = 0

    def observe(self, message: StateChange | StageChange | FlagChange | Cue) -> None:
        if isinstance(message, StateChange):
            if self.state == "gap":
                self._gap_until_s = message.onset + self._wanted.after_gap_s
            self.state = message.state
        elif isinstance(message, StageChange):
            self.stage = message.stage
        elif isinstance(message, FlagChange):
            if message.flag == "ok":
                self._flagged.discard(message.channel)
            else:
                self._flagged.add(message.channel)
        elif message.kind in ("spike", "after_spike"):
            self._spike_until_s = message.time_s + self._after_spike_s
        elif self._wanted.after_emg_s:
            high = message.kind == "emg_high"
            self._emg_until_s = math.inf if high else message.time_s + self._wanted.after_emg_s

    def count(self, train: Train) -> None:
        """Its next pulse has gone out. A sham one counts too, so that conditions stay alike."""
        onset_s = train.pulse_onset_s
        self._pulses_s.append((onset_s, onset_s + train.duration_s))
        if not train.has_begun:
            self._trains_s.append(onset_s)
            self.trains += 1

    def forbids_now(self, now_s: float, channels: Iterable[str]) -> str | None:
        """What holds at this moment. It must not, from the cue until the train's last pulse."""
        if not self.armed:
            return "disarmed"
        if self.held:
            return "held"
        if self.state == "gap" or now_s < self._gap_until_s:
            return "gap"
        if now_s < self._spike_until_s:
            return "spike"
        if not self._flagged.isdisjoint(channels):
            return "bad_channel"
        if self.state != "nrem":
            return "gate_closed"
        if not self._wanted.allows(self.stage):
            return "other_stage"
        return "emg" if now_s < self._emg_until_s else None

    def blanks(self, start_s: float, end_s: float) -> bool:
        """Whether a stretch of signal may hold a stimulus's artifact."""
        blank_s = self._wanted.blank_s
        return any(start_s <= off_s + blank_s and on_s <= end_s for on_s, off_s in self._pulses_s)

    def forbids_train(self, train: Train) -> str | None:
        """The limits that it would break."""
        wanted = self._wanted
        onset_s, end_s, _ = train.span()
        from_s, until_s = wanted.window_s or (0, math.inf)
        if onset_s < from_s or end_s > until_s:
            return "outside_window"
        if self.trains >= (wanted.max_per_night or math.inf):
            return "night_limit"
        rested_s = self._pulses_s[-1][1] + wanted.refractory_s if self._pulses_s else 0
        if onset_s < rested_s + _SLACK_S:
            return "refractory"
        if len(self._trains_s) == wanted.max_per_minute and onset_s - self._trains_s[0] <= 60:
            return "minute_limit"
        return None
