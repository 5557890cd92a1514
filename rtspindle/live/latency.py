"""Account for each message's delay by stage, and hold it against the budgets."""

import statistics
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from typing import Any

from rtspindle.config import Config
from rtspindle.engine import Engine
from rtspindle.live.feed import Feed
from rtspindle.messages import Event, Group, StateChange, Stimulus
from rtspindle.runs.tables import Tables

PIPELINE_STAGES = ("block", "transport", "processing")

_REMEMBERED = 10_000


class Accountant:
    """Turns the engine's messages into the wire's, and keeps their recent latencies."""

    def __init__(self, config: Config, feed: Feed) -> None:
        self._budget, self._amplifier_s, self._feed = config.budget, config.hardware.delay_s, feed
        self._protocol = config.protocol
        self._budgets_s = {kind: config.budget.detection_s(kind) for kind in config.detectors}
        self._recent: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_REMEMBERED))
        self.counts: Counter[str] = Counter()
        """Of messages, of those that were late, and of confirmed events by kind."""
        self.gap_end = 0
        """The first sample after the last gap."""
        self.overdue: set[str] = set()
        """The ids of the events that took too long on the way. The caller clears it."""

    def count_on_from(self, tables: Tables) -> None:
        """Take over the totals of the night so far."""
        for (_, kind, _), count in tables.confirmed.items():
            self.counts[kind] += count
        self.counts["pulses"] = tables.pulses.total()

    def onset_of(self, fired_s: float) -> float:
        """The signal's time at which a pulse that is fired then reaches the subject."""
        reaches_s = fired_s + (self._protocol.output_delay_s if self._protocol else 0)
        return (
            self._feed.timeline.sample_at(reaches_s + self._amplifier_s) / self._feed.header.rate_hz
        )

    def dress(self, message: Event | Group | StateChange | Stimulus) -> tuple[str, dict[str, Any]]:
        """A message's topic and fields, as of this moment."""
        feed, timeline = self._feed, self._feed.timeline
        time_s = timeline.time_s(message.sample) - self._amplifier_s
        # What a gap decides bears the last sample before it, but waited only from the first after.
        stamped_s = timeline.time_s(max(message.sample, self.gap_end))
        block_end_s = timeline.time_s(timeline.samples - 1)
        content = {name: getattr(message, name) for name in message.__slots__}
        topic, detection_s, late = "state", 0.0, False
        if not isinstance(message, StateChange):
            content["lsl_onset"] = time_s + (message.onset - message.decided) / feed.speed
        if isinstance(message, Event):
            topic, detection_s = f"event.{message.trial_type}", message.decided - message.onset
            late = message.status == "trigger" and detection_s > self._budgets_s[message.trial_type]
        elif isinstance(message, Group):
            topic, detection_s = f"group.{message.trial_type}", message.decided - message.onset
        elif isinstance(message, Stimulus) and (protocol := self._protocol):
            due_s = content["lsl_onset"] - protocol.output_delay_s
            content.update(
                due=due_s, expires=due_s + protocol.tolerance_s, blinded=protocol.blinded
            )
            topic, late = "stimulus", message.cue_id in self.overdue
        now_s = feed.clock()
        if now_s - stamped_s > self._budget.pipeline_s:
            late = True
            if isinstance(message, Event):
                self.overdue.add(message.id)
        latency_s = {
            "amplifier": self._amplifier_s,
            "detection": detection_s,
            "block": block_end_s - stamped_s,
            "transport": feed.arrival_s - block_end_s,
            "processing": now_s - feed.arrival_s,
        }
        content.update(lsl_time=time_s, lsl_published=now_s, latency_s=latency_s, late=late)
        return topic, content

    def book(self, topic: str, content: dict[str, Any]) -> None:
        """Count a message that has gone out."""
        latency_s, (family, _, kind) = content["latency_s"], topic.partition(".")
        if family == "event" and content["status"] == "trigger":
            self._recent[f"{kind} detection"].append(latency_s["detection"])
        elif family == "event":
            self.counts[kind] += content["status"] == "confirmed"
        for stage in PIPELINE_STAGES:
            self._recent[stage].append(latency_s[stage])
        self._recent["pipeline"].append(sum(latency_s[stage] for stage in PIPELINE_STAGES))
        self.counts["pulses"] += family == "stimulus"
        self.counts["messages"] += 1
        self.counts["late"] += content["late"]

    def latest_s(self) -> float | None:
        """The last message's time from its sample to publication."""
        recent = self._recent.get("pipeline")
        return recent[-1] if recent else None

    def summary(self) -> dict[str, Any]:
        stages = {stage: sorted(values) for stage, values in self._recent.items()}
        return {
            "messages": self.counts["messages"],
            "late": self.counts["late"],
            "stages_s": {
                stage: {
                    "median": statistics.median(values),
                    "p95": values[int(0.95 * len(values))],
                    "max": values[-1],
                }
                for stage, values in stages.items()
            },
        }


def filter_warnings(config: Config, engine: Engine) -> Iterator[str]:
    """The detection budgets that the filters alone use up."""
    for name in config.detectors:
        delay_s, budget_s = engine.trigger_delay_s(name), config.budget.detection_s(name)
        if delay_s > budget_s:
            yield (
                f"budget.{name}_s ({1000 * budget_s:.0f} ms) cannot be met: its filters alone take "
                f"{1000 * delay_s:.0f} ms. Every such trigger will be marked late."
            )
