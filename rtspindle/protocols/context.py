"""What the protocol's channels have just shown, for the rules that look beyond the cue itself."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from rtspindle.config.rule import Rule
from rtspindle.messages import Event

_KEPT_S = 120


@dataclass(frozen=True)
class _Span:
    """An event that has triggered or been confirmed. Until its verdict, it has no end."""

    event: Event
    end_s: float

    @property
    def trough_s(self) -> float:
        """Of a downstate. Its trigger comes at about that time."""
        return self.event.decided if self.event.peak is None else self.event.peak


class Context:
    def __init__(self) -> None:
        self._spans: dict[str, _Span] = {}

    def observe(self, event: Event) -> None:
        self._spans.pop(event.id, None)
        if event.status != "rejected":
            is_open = event.status == "trigger"
            end_s = math.inf if is_open else event.onset + event.duration
            self._spans[event.id] = _Span(event, end_s)
        while self._spans:
            oldest = next(iter(self._spans.values())).event
            if oldest.decided > event.decided - _KEPT_S:
                break
            del self._spans[oldest.id]

    def objection(self, rule: Rule, onset_s: float, cue: Event | None) -> str | None:
        """Why a train may not start at `onset_s`."""
        if cue and rule.min_channels > 1 and self._channels_with(cue) < rule.min_channels:
            return "few_channels"
        if rule.upstate_s and not self._is_upstate(rule.upstate_s, onset_s, cue):
            return "no_upstate"
        if rule.after_spindle_s is not None:
            ends_s = [span.end_s for span in self._of("spindle")]
            if cue and cue.trial_type == "spindle":  # what overlaps it is the same spindle
                ends_s = [end_s for end_s in ends_s if end_s <= cue.onset]
            if onset_s < max(ends_s, default=-math.inf) + rule.after_spindle_s:
                return "after_spindle"
        return None

    def _channels_with(self, cue: Event) -> int:
        until_s = cue.onset + cue.duration
        spans = self._of(cue.trial_type)
        return len(
            {s.event.channel for s in spans if s.end_s > cue.onset and s.event.onset <= until_s}
        )

    def _is_upstate(self, window_s: tuple[float, float], time_s: float, cue: Event | None) -> bool:
        """It goes by the latest trough, since a new downstate ends the up-state of the last."""
        spans = (s for s in self._of("downstate") if not cue or s.event.channel == cue.channel)
        trough_s = max((span.trough_s for span in spans), default=-math.inf)
        return window_s[0] <= time_s - trough_s <= window_s[1]

    def _of(self, kind: str) -> Iterator[_Span]:
        return (span for span in self._spans.values() if span.event.trial_type == kind)
