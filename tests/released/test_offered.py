"""What 0.1.0 offered to programs is still offered. Its surface.txt has one promise a line."""

import dataclasses
import inspect
import json
from functools import reduce
from pathlib import Path

import jsonschema
import typer

import rtspindle
from rtspindle.bus.wire import json_schemas
from rtspindle.cli import app

RELEASED = Path(__file__).parent / "0.1.0"
ROOT_COMMAND = typer.main.get_command(app)
SETTINGS = rtspindle.Config.model_json_schema()


def command(words):
    return reduce(lambda parent, word: parent.commands[word], words[1:], ROOT_COMMAND)


def parameters(name):
    return inspect.signature(reduce(getattr, name.split("."), rtspindle)).parameters


def forms(schema):
    """The schema, and those of its alternatives and its items."""
    if "$ref" in schema:
        schema = SETTINGS["$defs"][schema["$ref"].split("/")[-1]]
    inner = [*schema.get("anyOf", ()), schema.get("items"), schema.get("additionalProperties")]
    return [schema, *(form for each in inner if isinstance(each, dict) for form in forms(each))]


def setting(key):
    found = [SETTINGS]
    for part in key.split("."):
        groups = (each.get("properties", {}) for each in found)
        found = [form for group in groups if part in group for form in forms(group[part])]
    return found


def holds(promise):
    match promise.split():
        case ["command", *words]:
            return command(words)
        case ["flag", *words, flag]:
            return any(flag in each.opts for each in command(words).params)
        case ["name", name]:
            return name in rtspindle.__all__
        case ["argument", name, argument]:
            return argument in parameters(name)
        case ["optional", name, argument]:
            return parameters(name)[argument].default is not inspect.Parameter.empty
        case ["position", name, argument, place]:
            found = list(parameters(name).values())[int(place)]
            return (found.name, found.kind) == (argument, found.POSITIONAL_OR_KEYWORD)
        case ["field", name, field]:
            kind = getattr(rtspindle, name)
            fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
            return hasattr(kind, field) or field in [each.name for each in fields]
        case ["setting", key]:
            return setting(key)
        case ["value", key, value]:
            return any(value in map(str, each.get("enum", ())) for each in setting(key))


def test_every_command_flag_name_argument_and_setting_is_still_there():
    promises = (RELEASED / "surface.txt").read_text(encoding="utf-8").splitlines()
    assert len(promises) > 1000
    assert [each for each in promises if not holds(each)] == []
    broken = ("flag rtspindle run --walk", "setting gate.hinge", "position detect profile 0")
    assert not any(map(holds, broken))


def test_a_runs_messages_still_fit_its_schema(serve, amplifier, name, night, tmp_path):
    unhurried = {"budget.pipeline_s": 1e6, "protocol.tolerance_s": 60, "protocol.channels": "Fz"}
    running = serve(settings=unhurried, protocol="spindle", armed=True, duration_s=200)
    amplifier = amplifier(name, night.labels)
    amplifier.send(night.samples[:50000])
    running.finish()
    lines = (tmp_path / "run/messages.jsonl").read_bytes().splitlines()
    latest = {message["topic"]: message for message in map(json.loads, lines)}
    del latest["stage"]  # which is new, so that no earlier client has subscribed to it
    assert {"stimulus", "state", "health", "event.spindle", "group.downstate"} <= set(latest)
    for message in latest.values():
        jsonschema.validate(message, json.loads((RELEASED / "wire.schema.json").read_bytes()))


def test_its_requests_are_still_taken():
    released = json.loads((RELEASED / "control.schema.json").read_bytes())["$defs"]
    for name, before in released.items():
        now = json_schemas()["control"]["$defs"][name]
        assert set(before["properties"]) <= set(now["properties"])
        assert set(now.get("required", ())) <= set(before.get("required", ()))
        operations = [each["properties"].get("op", {}).get("enum", []) for each in (before, now)]
        assert set(operations[0]) <= set(operations[1])
