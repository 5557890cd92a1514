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
from rtspindle.stimulators.several import SeveralOutput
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

    def beat(self, ago_s=-PATIENCE_S, armed=True, status="running"):
        """By default from the future, so that no pause of this machine makes it stale."""
        fields = {
            "status": status,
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


class Lasting(Output):
    def __init__(self):
        self.begun, self.ended_early = threading.Event(), threading.Event()

    def deliver(self, pulse, due_s, expires_s):
        self.begun.set()
        return due_s

    def end_early(self):
        self.ended_early.set()
        return True


@pytest.mark.parametrize(
    ("reason", "mishap"),
    [
        ("disarmed", lambda script: script.beat(armed=False)),
        ("no_signal", lambda script: script.beat(status="stalled")),
        (
            "gate_closed",
            lambda script: script.publisher.send("state", {"state": "not_nrem", "sample": 101}),
        ),
        ("no_heartbeat", lambda script: None),
    ],
)
def test_a_named_stimulus_is_ended_early_and_reported_so(reason, mishap):
    output = Lasting()
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        script = Script(stack)
        client = Stimulator(output, script.publisher.endpoint)
        running = pool.submit(client.run)
        try:
            until(lambda: script.beat() or script.check_ins > 6)
            script.pulse("1:1", stimulus="bell", sample=100, duration=1e4)
            script.publisher.send("state", {"state": "not_nrem", "sample": 99})  # an earlier one
            until(lambda: script.beat() or "1:1" in script.reports)
            assert (output.begun.is_set(), output.ended_early.is_set()) == (True, False)
            mishap(script)
            until(
                lambda: (reason != "no_heartbeat" and script.beat()) or script.reports["1:1"].faded
            )
        finally:
            client.stop()
        running.result(PATIENCE_S)
    assert (output.ended_early.is_set(), script.reports["1:1"].reason) == (True, reason)


def test_of_several_outputs_the_others_fire_as_the_slowest_leaves_or_not_at_all():
    class Timed(Output):
        def __init__(self, latency_s, works=True):
            self.latency_s, self.works, self.dues_s = latency_s, works, []

        def deliver(self, pulse, due_s, expires_s):
            self.dues_s.append(due_s)
            return due_s + 0.001 if self.works else None

    line, sound = Timed(0), Timed(0.03)
    both = SeveralOutput([line, sound])
    assert (both.deliver({}, 5, 6), both.fell_short) == (5.001, False)
    assert line.dues_s == [pytest.approx(5.031)]
    line.works = False
    assert (both.deliver({}, 7, 8), both.fell_short) == (7.001, True)
    sound.works = False
    assert (both.deliver({}, 9, 10), len(line.dues_s)) == (None, 2)


def test_a_waiting_pulse_is_dropped_once_another_run_has_taken_the_endpoint(script):
    script.free.clear()
    script.pulse("busy")
    until(lambda: script.fired)
    script.pulse("old", in_s=1.5)
    with (
        closing(Server()) as server,
        closing(ControlSocket(server, "tcp://127.0.0.1:*", "run-2")) as control,
    ):
        control.serve(script._answer)
        script.publisher.run_id, script.control = "run-2", control
        script.beat()
        script.free.set()
        until(lambda: script.pulse("new") and "new" in dict(script.fired))
    assert "old" not in dict(script.fired)
