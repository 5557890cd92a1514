import json
from contextlib import closing

import pytest

from rtspindle import Subscriber, UserError
from rtspindle.bus.keys import make_keys
from rtspindle.bus.publisher import Publisher
from rtspindle.bus.server import Server
from tests.helpers import PATIENCE_S, rtspindle, until

ANY_PORT = "tcp://127.0.0.1:*"


def beat(publisher, status="running"):
    last_seq = {topic: seq for topic, seq in publisher.last_seq.items() if topic != "health"}
    publisher.send("health", {"status": status, "last_seq": last_seq})


def join(publishers, subscriber):
    def all_heard():
        for publisher in publishers:
            beat(publisher)
        subscriber.receive(0.01)
        return all(subscriber.health_by_endpoint.values())

    until(all_heard)


def test_a_room_has_keys_and_losses_by_endpoint_and_ends_with_its_last_run(tmp_path):
    for rig in "ab":
        make_keys(tmp_path / rig, ["desk"])
    with (
        closing(Server(tmp_path / "a" / "service")) as one,
        closing(Server(tmp_path / "b" / "service")) as other,
        closing(Publisher(one, ANY_PORT, "run-a")) as a,
        closing(Publisher(other, ANY_PORT, "run-b")) as b,
    ):
        b.send("state", {})
        keys = {a.endpoint: tmp_path / "a" / "desk", b.endpoint: tmp_path / "b" / "desk"}
        with Subscriber(list(keys), "state", keys=keys) as room:
            join([a, b], room)
            assert room.missed_by_endpoint == {a.endpoint: 0, b.endpoint: 1}
            beat(a, "ended")
            until(
                lambda: (
                    room.receive(0.01) or room.health_by_endpoint[a.endpoint]["status"] == "ended"
                )
            )
            assert not room.ended
            b.send("state", {})
            beat(b, "ended")
            assert [(m["endpoint"], m["run"], m["seq"]) for m in room] == [(b.endpoint, "run-b", 2)]


def test_one_client_catches_up_with_two_services_and_tells_them_apart(
    serve, amplifier, name, night, start, tmp_path
):
    rigs, outlets = {}, []
    for index, length_s in enumerate((90, 100)):
        stream = f"{name}-{index}"
        outlets.append(amplifier(stream, night.labels, night.rate_hz))
        rigs[stream] = rig = serve(settings={"stream.name": stream}, out=stream)
        outlets[-1].send(night.samples[: round(length_s * night.rate_hz)])
        until(lambda rig=rig, length_s=length_s: rig.service.status.signal_s >= length_s)
    endpoints = {rig.service.endpoint: stream for stream, rig in rigs.items()}
    listener, heard = start("listen", *endpoints, "--json"), []
    while {each["endpoint"] for each in heard if each["topic"] == "health"} != set(endpoints):
        heard.append(json.loads(listener.stdout.readline()))
    infos = {stream: rig.stop() for stream, rig in rigs.items()}
    heard += map(json.loads, listener.stdout)
    assert listener.wait(PATIENCE_S) == 0
    for endpoint, stream in endpoints.items():
        own = [each for each in heard if each["endpoint"] == endpoint]
        logged = map(json.loads, (tmp_path / stream / "messages.jsonl").read_bytes().splitlines())
        states = [each["onset"] for each in logged if each["topic"] == "state"]
        assert {each["run"] for each in own} == {infos[stream]["run"]}
        assert states
        assert [each["onset"] for each in own if each["topic"] == "state"] == states


@pytest.mark.parametrize(
    ("endpoints", "keys", "cause"),
    [
        ([], None, "at least one"),
        (["inproc://a", "inproc://a"], None, "twice"),
        (["inproc://a"], {"inproc://b": "keys"}, "not among"),
    ],
)
def test_a_muddled_room_is_refused(endpoints, keys, cause):
    with pytest.raises(UserError, match=cause):
        Subscriber(endpoints, keys=keys)


def test_listen_wants_one_folder_of_keys_or_one_for_each_endpoint():
    result = rtspindle("listen", "inproc://a", "--keys", "one", "--keys", "two")
    assert (result.returncode, "one for each" in result.stderr) == (2, True)
