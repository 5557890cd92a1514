"""The command line. Each command imports what it needs as it runs, so that --help is instant."""

import os
import sys
from collections.abc import Callable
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
from rtspindle.cli.command import Command, Commands, as_command
from rtspindle.errors import UserError

_SECTIONS: dict[str, tuple[Callable[..., None], ...]] = {
    "To get started": (demo.demo, profiles.profiles, init.init),
    "On a recording": (
        detect.detect,
        score.score,
        calibrate.calibrate,
        compare.compare,
        batch.batch,
    ),
    "To set up a rig": (
        streams.streams,
        check.check,
        delay.delay,
        hearing.hearing,
        simulate.simulate,
        replay.replay,
        bench.bench,
        keys.keys,
    ),
    "During a night": (night.night, run.run, ctl.ctl, monitor.monitor, stim.stim, listen.listen),
    "Afterwards": (report.report, verify.verify, analyse.analyse, group.group, export.export),
}

app = typer.Typer(
    cls=Commands,
    help="Real-time sleep spindles, downstates and theta bursts. Start with: rtspindle demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _section, _commands in _SECTIONS.items():
    for _command in _commands:
        app.command(cls=Command, rich_help_panel=_section)(as_command(_command))
app.add_typer(bridge.app, name="bridge", rich_help_panel="To set up a rig")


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
