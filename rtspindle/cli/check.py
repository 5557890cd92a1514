"""rtspindle check"""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from rtspindle.cli import options as opt
from rtspindle.cli import output


def check(
    profile: opt.Profile = None,
    stream: Annotated[str | None, Option(metavar="NAME", help="The LSL stream.")] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where the night is to go.")] = Path(),
    duration: Annotated[float, Option(metavar="SECONDS", help="How long to listen.")] = 10,
    wait: Annotated[float, Option(metavar="SECONDS", help="For the stream to appear.")] = 10,
    preset: opt.Preset = None,
    protocol: opt.ProtocolName = None,
    files: opt.Files = None,
    assignments: opt.Assignments = None,
    channels: opt.Channels = None,
    unit: opt.Unit = None,
    lsl_scope: opt.LslScope = None,
    lsl_hosts: opt.LslHosts = None,
) -> None:
    """Look at the stream, the disk and the budgets before lights-out. Exits with 1 on a problem."""
    from rtspindle.config import load_config
    from rtspindle.live.check import check as look

    settings = opt.gather_settings(assignments, channels, unit, stream)
    config = load_config(
        opt.required_profile(profile, files=files),
        preset=preset,
        protocol=protocol,
        files=files or (),
        settings=settings,
    )
    opt.reach_lsl(lsl_scope, lsl_hosts)
    output.announce_compilation()
    output.say(f"Listening for {duration:g} s.")
    findings = look(config, duration_s=duration, out=out, wait_s=wait)
    print_findings(findings)
    if not all(finding.ok for finding in findings):
        raise Exit(1)


def print_findings(findings: Iterable[tuple[str, str, bool]]) -> None:
    for topic, text, ok in findings:
        print(output.printable(f"{'ok' if ok else 'PROBLEM':<8} {topic:<9} {text}"), flush=True)
