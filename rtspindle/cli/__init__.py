"""The command line. Each command imports what it needs as it runs, so that --help is instant."""

import os
import sys
from typing import Annotated

import typer

from rtspindle import __version__
from rtspindle.cli import (
    analyse,
    batch,
    bench,
    bridge,
    calibrate,
    check,
    compare,
    ctl,
    delay,
    demo,
    detect,
    export,
    group,
    hearing,
    init,
    keys,
    listen,
    monitor,
    night,
    profiles,
    replay,
    report,
    run,
    score,
    simulate,
    stim,
    streams,
    verify,
)
from rtspindle.cli.command import Command
from rtspindle.errors import UserError

app = typer.Typer(
    help="Real-time sleep spindles, downstates and theta bursts. Start with: rtspindle demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    demo.demo,
    init.init,
    hearing.hearing,
    night.night,
    check.check,
    run.run,
    monitor.monitor,
    ctl.ctl,
    stim.stim,
    listen.listen,
    streams.streams,
    replay.replay,
    simulate.simulate,
    detect.detect,
    batch.batch,
    verify.verify,
    bench.bench,
    calibrate.calibrate,
    score.score,
    compare.compare,
    delay.delay,
    keys.keys,
    report.report,
    analyse.analyse,
    group.group,
    export.export,
    profiles.profiles,
):
    app.command(cls=Command)(_command)
app.add_typer(bridge.app, name="bridge")


@app.callback(invoke_without_command=True)
def _options(
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    if version:
        print(f"rtspindle {__version__}")
        raise typer.Exit


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # a legacy code page has no µ, but must not crash
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="rtspindle")
    except UserError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        print(f"error: {where}{error.strerror or error}.", file=sys.stderr)
        sys.exit(1)
