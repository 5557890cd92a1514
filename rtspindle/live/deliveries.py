"""What became of each pulse that was ordered, and which stimulus clients are there."""

import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass

from rtspindle.bus.requests import CheckIn, Report
from rtspindle.messages import Delivery, Stimulus

_PRESENT_S = 2.0
_REPORT_WITHIN_S = 15.0
_MOST_CLIENTS = 64


@dataclass
class _Order:
    stimulus: Stimulus
    due_s: float
    reported: bool = False


class Deliveries:
    """The run's thread orders and the control thread reports. Times are on the service's clock.

    Clients report on sham pulses too, so that a failure shows nothing of the condition.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._orders: dict[str, _Order] = {}
        self._seen_s: dict[str, float] = {}
        self._rows: list[Delivery] = []
        self.onset_of: Callable[[float], float] | None = None
        """From the time of firing to the signal's time, once there is a signal."""
        self._failures: dict[str, str | None] = {}  # why each client dropped its last pulse
        self._expected: set[str] = set()

    def clients(self, now_s: float) -> list[str]:
        with self._lock:
            return [name for name, seen_s in self._seen_s.items() if now_s - seen_s < _PRESENT_S]

    def alarms(self, clients: Collection[str], *, armed: bool) -> list[str]:
        """`clients` are those present. Any that was there while the run was armed is missed."""
        present = {_without_process(name) for name in clients}
        self._expected = self._expected | present if armed else set()
        alarms = [
            f"The stimulator {name} dropped the last pulse: {reason}."
            for name in clients
            if (reason := self._failures.get(name))
        ]
        if armed and not clients:
            return ["ARMED, BUT NO STIMULATOR IS CONNECTED. Start one with: rtspindle stim"]
        return alarms + [
            f"THE STIMULATOR {name} HAS GONE. Start it again; or disarm and arm, to do without."
            for name in sorted(self._expected - present)
        ]

    @property
    def awaited(self) -> bool:
        with self._lock:
            return not all(order.reported for order in self._orders.values())

    def order(self, stimulus: Stimulus, due_s: float) -> None:
        with self._lock:
            self._orders[stimulus.id] = _Order(stimulus, due_s)

    def check_in(self, request: CheckIn, now_s: float) -> None:
        with self._lock:
            if len(self._seen_s) >= _MOST_CLIENTS:
                del self._seen_s[min(self._seen_s, key=lambda name: self._seen_s[name])]
            self._seen_s[request.client] = now_s
            for report in request.reports:
                self._take(report, request.client)

    def rows(self, now_s: float) -> list[Delivery]:
        """The rows that are complete by now, each only once."""
        with self._lock:
            for key, order in list(self._orders.items()):
                if now_s - order.due_s > _REPORT_WITHIN_S:
                    del self._orders[key]
                    if not order.reported and order.stimulus.status == "active":
                        self._rows.append(unreported(order.stimulus))
            rows, self._rows = self._rows, []
        return rows

    def _take(self, report: Report, client: str) -> None:
        if order := self._orders.get(report.id or ""):
            order.reported, self._failures[client] = True, report.reason
            if order.stimulus.status == "active":
                self._rows.append(_row(order, report, client))
        elif report.id is None and report.fired is not None and self.onset_of:
            onset_s = self.onset_of(report.fired)
            self._rows.append(
                Delivery(onset_s, report.duration, "test", 1, "delivered", None, None, client, None)
            )


def unreported(stimulus: Stimulus) -> Delivery:
    return _row(_Order(stimulus, 0), Report(), None)


def _without_process(client: str) -> str:
    """A default name ends in a process id, which changes when the client is started again."""
    name, _, process = client.rpartition(":")
    return name if name and process.isdecimal() else client


def _row(order: _Order, report: Report, client: str | None) -> Delivery:
    stimulus, error_s = order.stimulus, None if report.fired is None else report.fired - order.due_s
    return Delivery(
        onset=stimulus.onset + (error_s or 0),
        duration=stimulus.duration,
        trial_type=stimulus.trial_type,
        pulse=stimulus.pulse,
        status="unreported" if client is None else "dropped" if error_s is None else "delivered",
        reason=report.reason,
        error_s=error_s,
        client=client,
        id=stimulus.id,
    )
