"""Watch how a stream keeps time, and say what is wrong with it and what is assumed of it."""

from collections.abc import Iterator

from rtspindle.config import Config
from rtspindle.streams.timeline import Clockwork, Timeline

_BETWEEN_LOOKS_S = 1.0
_FIRST_LOOK_S = 3.0  # by then the stamps' kind and the clocks' offset are known
_PERIOD_S = 4.0
_WRONG_RATE = 0.1
_NOTABLE_RATE = 0.003
_NOTABLE_AGE_S = (0.005, 0.5)


class PaceWatch:
    """Holds the count of samples against the wall clock.

    Only what lasts for three periods counts, so that a stall and its backlog do not.
    """

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._mark: tuple[float, int] | None = None
        self._paces: list[float] = []
        self.wrong_rate_hz: float | None = None
        """The rate at which samples really come, while that is far from the declared one."""

    def observe(self, arrival_s: float, received: int) -> None:
        then_s, before = self._mark = self._mark or (arrival_s, received)
        if (elapsed_s := arrival_s - then_s) < _PERIOD_S:
            return
        self._mark = arrival_s, received
        self._paces = paces = [*self._paces[-2:], (received - before) / self._rate_hz / elapsed_s]
        if len(paces) == 3:
            is_off = min(paces) > 1 + _WRONG_RATE or max(paces) < 1 - _WRONG_RATE
            self.wrong_rate_hz = self._rate_hz * paces[-1] if is_off else None


class TimingWatch:
    def __init__(self, rate_hz: float, config: Config) -> None:
        self._rate_hz, self._config, self._pace = rate_hz, config, PaceWatch(rate_hz)
        self._next_s: float | None = None
        self._said: set[object] = set()
        self.block_s: float | None = None
        """How long the sender's blocks are, once that is known."""

    @property
    def wrong_rate_hz(self) -> float | None:
        return self._pace.wrong_rate_hz

    def observe(self, clockwork: Clockwork, received: int, arrival_s: float) -> list[str]:
        """Call after each pull. Return what the user has yet to be told."""
        if self._next_s is None:
            self._next_s = arrival_s + _FIRST_LOOK_S
        if arrival_s < self._next_s or not isinstance(clockwork, Timeline):
            return []
        self._pace.observe(arrival_s, received)
        if not clockwork.rhythm.is_known:
            return []
        self._next_s, self.block_s = arrival_s + _BETWEEN_LOOKS_S, clockwork.rhythm.block_s
        new = {key: text for key, text in self._remarks(clockwork) if key not in self._said}
        self._said |= set(new)
        return list(new.values())

    def _remarks(self, timeline: Timeline) -> Iterator[tuple[object, str]]:
        config, block_s = self._config, timeline.rhythm.block_s
        if block_s > (budget_s := config.budget.pipeline_s):
            yield (
                "budget",
                f"budget.pipeline_s ({1000 * budget_s:.0f} ms) cannot be met: blocks come every "
                f"{1000 * block_s:.0f} ms. Shorten them at the sender, or raise the budget.",
            )
        lead_s = config.hardware.lead_s
        if config.protocol and lead_s is not None and block_s > lead_s:
            yield (
                "lead",
                f"hardware.lead_s ({1000 * lead_s:.0f} ms) is less than a block "
                f"({1000 * block_s:.0f} ms), so pulses will be late or withheld. Leave it unset, "
                "and the run measures it.",
            )
        real_hz = timeline.real_rate_hz
        if real_hz and abs(real_hz / self._rate_hz - 1) > _NOTABLE_RATE:
            yield (
                "rate",
                f"The stream declares {self._rate_hz:g} Hz, but runs at {real_hz:.1f} Hz. Pulses "
                "are timed by the real rate. The tables count seconds and hertz at the declared "
                "one, and clock.tsv ties them to the time of day.",
            )
        if jumps := timeline.stamps.jumps:
            at_s = timeline.end.samples / self._rate_hz
            yield (id(timeline), jumps), f"The stream's stamps had jumped by {at_s:.0f} s."
        elif timeline.stamps.is_overruled:
            yield (
                (id(timeline), "overruled"),
                "The stream's stamps are older or newer than they were earlier in the night. That "
                "is taken for a jump, and the earlier delay is kept. If you have changed the "
                "sender's delay, start a new run.",
            )
        elif timeline.has_offset and (assumed := assumption(timeline, config)):
            yield ("stamps", timeline.stamps.kind), assumed


def assumption(timeline: Timeline, config: Config) -> str | None:
    """What is made of the stamps, unless they are those of a sender that stamps as it pushes."""
    stamps, delay = timeline.stamps, f"hardware.delay_s ({1000 * config.hardware.delay_s:g} ms)"
    if stamps.age_s is not None:
        if stamps.age_s < _NOTABLE_AGE_S[0]:
            return None
        return (
            f"The stream's stamps are at least {1000 * stamps.age_s:.0f} ms old as they arrive. "
            f"That is taken for a true delay, and {delay} comes on top of it."
        )
    why = "are not on its LSL clock" if stamps.kind == "clock" else "are counted or not in seconds"
    text = (
        f"The stream's stamps {why}, so samples are timed by their earliest arrivals. The delay "
        f"from the scalp to this computer is assumed to be {delay}."
    )
    behind_s = timeline.stamps_behind_s
    if behind_s is not None and _NOTABLE_AGE_S[0] < behind_s < _NOTABLE_AGE_S[1]:
        text += f" If the stamps are true after all, it is {1000 * behind_s:.0f} ms."
    return text
