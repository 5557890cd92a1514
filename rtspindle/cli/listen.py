"""rtspindle listen"""

import json
from collections.abc import Mapping
from typing import Annotated, Any

from typer import Option

from rtspindle.bus import DEFAULT_ENDPOINT
from rtspindle.cli import options as opt
from rtspindle.cli import output
from rtspindle.errors import listing

_SILENCE_S = 3.0


def listen(
    endpoint: opt.Endpoint = DEFAULT_ENDPOINT,
    as_json: Annotated[bool, Option("--json", help="Every message, as a line of JSON.")] = False,
    follow: Annotated[
        bool, Option("--follow", help="When the run ends, wait for another.")
    ] = False,
    keys: opt.Keys = None,
) -> None:
    """Print a run's messages as they come. If it starts late or falls behind, it catches up."""
    from rtspindle.bus.client import Subscriber

    output.exit_on_interrupt()
    with Subscriber(endpoint, catch_up=True, keys=keys) as subscriber:
        output.say(f"Listening on {endpoint}.")
        missed, health, heard = 0, "", False
        while True:
            message = subscriber.receive(_SILENCE_S)
            if heard and not message and not subscriber.ended:
                output.say(f"warning: no heartbeat for {_SILENCE_S:g} s. Has the run died?")
            heard = message is not None
            if message is None:
                continue
            if subscriber.missed > missed:
                output.say(f"warning: missed {subscriber.missed - missed} message(s).")
                missed = subscriber.missed
            if message["topic"] == "stimulus" and message["blinded"]:
                continue  # even its place among the events would show a random delay
            if as_json:
                print(json.dumps(message), flush=True)
            elif message["topic"] != "health":
                print(format_decision(message), flush=True)
            elif health != (health := _format_health(message)):
                print(f"{message['signal_s']:10.3f} s  {health}", flush=True)
            if subscriber.ended and not follow:
                return


def format_decision(message: Mapping[str, Any]) -> str:
    """Anything but a heartbeat, in one line."""
    if message["topic"] == "state":
        return f"{message['onset']:10.3f} s  {'state':<12} {message['state']}"
    if message["topic"] == "stimulus":
        return (
            "{onset:10.3f} s  stimulus     pulse {pulse}  {status:<10} level {level:g}".format_map(
                message
            )
        )
    if message["topic"].startswith("group"):
        where = " ".join(filter(None, (message["extent"], message["region"], message["reason"])))
        kind, channels = message["trial_type"], listing(message["channels"])
        return output.printable(
            f"{message['decided']:10.3f} s  {kind:<12} group    {where}: {channels}"
        )
    if message["status"] == "trigger":
        detail = f"{1000 * message['duration']:.0f} ms after onset"
    elif message["status"] == "rejected":
        detail = message["reason"]
    else:
        detail = "{duration:.2f} s, {frequency_hz:.1f} Hz, {amplitude_uv:.0f} µV".format_map(
            message
        )
    marks = [f"({message['state']})"] * (message["state"] != "nrem") + ["LATE"] * message["late"]
    line = "{decided:10.3f} s  {trial_type:<12} {channel:<8} {status:<10}".format_map(message)
    return output.printable(" ".join([line, detail, *marks]))


def _format_health(message: Mapping[str, Any]) -> str:
    flags = [f"{channel}: {flag}" for channel, flag in message["flags"].items()]
    parts = "; ".join(
        [message["status"], *["armed"] * message["armed"], *flags, *message["alarms"]]
    )
    return output.printable(f"{'health':<12} {parts}")
