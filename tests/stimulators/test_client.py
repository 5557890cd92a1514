"""The client against a scripted service, whose clock is an hour ahead."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from rtspindle import Stimulator
from rtspindle.bus.control import ControlSocket
from rtspindle.bus.publisher import Publisher
from rtspindle.bus.server import Server
from rtspindle.stimulators.output import Output
from tests.helpers import PATIENCE_S, until

AHEAD_S = 3600


class Script:
    def __init__(self, stack):
        server = stack.enter_context(closing(Server()))
        self.publisher = stack.enter_context(
            closing(Publisher(server, "tcp://127.0.0.1:*", "run-1"))
        )
        self.control = stack.enter_context(
            closing(ControlSocket(server, "tcp://127.0.0.1:*", "run-1"))
        )
        self.reports, self.check_ins, self.fired = {}, 0, []
        self.free = threading.Event()
        self.free.set()
        self.control.serve(self._answer)

    def fire(self, pulse):
        self.fired.append((pulse["id"], time.perf_counter()))
        self.free.wait(PATIENCE_S)

    def _answer(self, request):
        self.check_ins += 1
        self.reports |= {report.id: report for report in request.reports}
        return {"clock": time.perf_counter() + AHEAD_S}

    def beat(self, ago_s=-PATIENCE_S, armed=True):
        """By default from the future, so that no pause of this machine makes it stale."""
        fields = {
            "status": "running",
            "armed": armed,
            "last_seq": {},
            "control": self.control.endpoint,
        }
        self.publisher.send(
            "health", fields | {"lsl_published": time.perf_counter() + AHEAD_S - ago_s}
        )

    def pulse(self, id, in_s=0.05, lasts_s=PATIENCE_S, **fields):
        due_s = time.perf_counter() + AHEAD_S + in_s
        usual = {
            "id": id,
            "status": "active",
            "onset": 1.0,
            "late": False,
            "lsl_published": due_s - in_s,
            "blinded": False,
        }
        self.publisher.send("stimulus", usual | {"due": due_s, "expires": due_s + lasts_s} | fields)
        return due_s


@pytest.fixture
def script():
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        script = Script(stack)
        client = Stimulator(
            script.fire,
            script.publisher.endpoint,
        )
        running = pool.submit(client.run)
        try:
            until(lambda: script.beat() or script.check_ins > 6)
            yield script
        finally:
            client.stop()
        running.result(PATIENCE_S)


def test_it_fires_on_the_services_clock_and_never_early(script):
    due_s = script.pulse("1:1", in_s=0.3)
    report = until(lambda: script.reports.get("1:1"))
    ((_, fired_s),) = script.fired
    assert report.fired >= due_s
    assert report.fired - AHEAD_S == pytest.approx(fired_s, abs=0.25)


def test_what_is_expired_late_repeated_or_sham_is_not_delivered(script):
    script.pulse("expired", in_s=-2, lasts_s=1)
    script.pulse("late", late=True)
    script.pulse("far", in_s=1000)
    script.pulse("sham", status="sham")
    script.pulse("once")
    script.pulse("once", seq=5)
    script.pulse("stranger", run="run-0")
    script.pulse("last")
    until(lambda: "last" in script.reports)
    assert [id for id, _ in script.fired] == ["once", "last"]
    reasons = {id: report.reason for id, report in script.reports.items()}
    assert reasons == {
        "expired": "expired",
        "late": "late",
        "far": "too_early",
        "sham": None,
        "once": None,
        "last": None,
    }


def test_a_disarm_calls_off_a_pulse_that_the_client_already_has(script):
    script.free.clear()
    script.pulse("blocking")
    until(lambda: script.fired)
    script.pulse("published", in_s=0)
    script.beat()
    script.beat(ago_s=0, armed=False)
    script.beat()
    seen = script.check_ins
    until(lambda: script.check_ins > seen + 1)  # two round trips, for all that to have arrived
    script.free.set()
    assert until(lambda: script.reports.get("published")).reason == "disarmed"
    script.pulse("after")
    until(lambda: "after" in script.reports)
    assert [id for id, _ in script.fired] == ["blocking", "after"]


def test_it_goes_silent_when_heartbeats_stop(script):
    script.beat(ago_s=2)
    script.pulse("orphan")
    assert until(lambda: script.reports.get("orphan")).reason == "no_heartbeat"
    script.beat()
    script.pulse("again")
    until(lambda: "again" in script.reports)
    assert [id for id, _ in script.fired] == ["again"]


def test_a_sham_meets_the_deadline_of_the_output_that_it_never_reaches():
    class Slow(Output):
        notice_s = 100

        def deliver(self, pulse, due_s, expires_s):
            raise AssertionError("no pulse leaves it time enough")

    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        script = Script(stack)
        client = Stimulator(Slow(), script.publisher.endpoint)
        running = pool.submit(client.run)
        try:
            until(lambda: script.beat() or script.check_ins > 6)
            for status in ("active", "sham"):
                script.pulse(status, status=status, lasts_s=50)
            until(lambda: "sham" in script.reports)
        finally:
            client.stop()
        running.result(PATIENCE_S)
    assert {(each.reason, each.at_output) for each in script.reports.values()} == {
        ("expired", False)
    }
