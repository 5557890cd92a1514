"""rtspindle check"""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from rtspindle.cli import options as opt
from rtspindle.cli import output


def check(
    *,
    settings: opt.Settings,
    out: Annotated[Path, Option(metavar="DIR", help="Where the night is to go.")] = Path(),
    duration: Annotated[float, Option(metavar="SECONDS", help="How long to listen.")] = 10,
    wait: opt.Wait = 10,
    protocol: opt.ProtocolName = None,
    reach: opt.Reach,
) -> None:
    """Check the stream, the disk and the budgets.

    It exits with 1 on a problem.

    rtspindle check --profile scalp-eeg --stream MyAmp
    rtspindle check --config study.toml
    """
    from rtspindle.live.check import check as look

    config = settings.config(protocol)
    reach.apply()
    output.announce_compilation()
    output.say(f"Listening for {duration:g} s.")
    findings = look(config, duration_s=duration, out=out, wait_s=wait)
    print_findings(findings)
    if not all(finding.ok for finding in findings):
        raise Exit(1)


def print_findings(findings: Iterable[tuple[str, str, bool]]) -> None:
    for topic, text, ok in findings:
        print(output.printable(f"{'ok' if ok else 'PROBLEM':<8} {topic:<9} {text}"), flush=True)
