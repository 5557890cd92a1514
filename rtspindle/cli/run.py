"""rtspindle run"""

from typing import Annotated

from typer import Option

from rtspindle.bus import DEFAULT_ENDPOINT
from rtspindle.cli import options as opt
from rtspindle.cli import output, process
from rtspindle.cli.monitor import Wanted, monitored
from rtspindle.errors import UserError


def run(
    out: opt.Out,
    profile: opt.Profile = None,
    stream: Annotated[
        str | None, Option(metavar="NAME", help="The LSL stream. See: rtspindle streams")
    ] = None,
    publish: Annotated[
        str | None, Option(metavar="ENDPOINT", help=f"For ZeroMQ. Default: {DEFAULT_ENDPOINT}")
    ] = None,
    duration: Annotated[
        float | None, Option(metavar="SECONDS", help="End after this much signal.")
    ] = None,
    wait: Annotated[float, Option(metavar="SECONDS", help="For the stream to appear.")] = 30,
    preset: opt.Preset = None,
    protocol: opt.ProtocolName = None,
    armed: Annotated[bool, Option("--armed", help="Stimulate from the start.")] = False,
    monitor: Wanted = False,
    resume: Annotated[
        bool, Option("--resume", help="Carry on the run in --out, with its settings.")
    ] = False,
    markers: Annotated[
        str | None, Option(metavar="A,B", help="Other LSL streams to record.")
    ] = None,
    log_stream: Annotated[
        str | None, Option(metavar="NAME", help="Log every pulse and sham on this LSL stream.")
    ] = None,
    files: opt.Files = None,
    assignments: opt.Assignments = None,
    channels: opt.Channels = None,
    unit: opt.Unit = None,
    seed: opt.Seed = None,
    subject: opt.Subject = None,
    control: Annotated[
        str | None, Option(metavar="ENDPOINT", help="Default: any free port.")
    ] = None,
    keys: opt.Keys = None,
    lsl_scope: opt.LslScope = None,
    lsl_hosts: opt.LslHosts = None,
) -> None:
    """Detect on a live LSL stream, publish the events, and record. Ctrl-C ends it cleanly."""
    process.exit_on_interrupt()
    with process.loading():
        from rtspindle.cli.status import supervise
        from rtspindle.config import load_config
        from rtspindle.live.resume import check_same_settings
        from rtspindle.live.service import Service

    if monitor and keys:
        raise UserError(
            "With --keys, the monitor needs a client's keys of its own. Leave out --monitor, and "
            "start it with: rtspindle monitor --keys DIR"
        )
    settings = opt.gather_settings(assignments, channels, unit, stream, seed, subject)
    settings |= {"stream.markers": markers} if markers else {}
    settings |= {"outputs.log": log_stream} if log_stream else {}
    config = None
    if not resume or profile or preset or protocol or files or settings:
        profile = opt.required_profile(profile, files=files)
        config = load_config(
            profile, preset=preset, protocol=protocol, files=files or (), settings=settings
        )
    if (
        resume and config
    ):  # the same command again, with --resume added, is the natural thing to type
        check_same_settings(out, config)
    opt.reach_lsl(lsl_scope, lsl_hosts)
    service = Service(
        None if resume else config,
        out,
        publish=publish,
        control=control,
        keys=keys,
        armed=armed and not resume,
        duration_s=duration,
        wait_s=wait,
    )
    if armed and resume:
        output.say("warning: a resumed run starts disarmed. Arm it with: rtspindle ctl arm")
    output.announce_compilation()
    process.outlive_terminal()
    with monitored(service.endpoint, monitor):
        manifest = supervise(service)
    if manifest:
        output.print_summary(manifest)
        output.print_latency(manifest)
        output.say(f"The run is in {out}. To check it: rtspindle verify {out}")
    else:
        output.say("Stopped before any stream was found. Nothing was recorded.")
