"""rtspindle night"""

import os
import sys
import threading
import webbrowser
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

from typer import Exit, Option

from rtspindle.cli import options as opt
from rtspindle.cli import output, process
from rtspindle.cli.check import print_findings
from rtspindle.cli.monitor import monitored
from rtspindle.cli.report import report
from rtspindle.cli.stim import confirm_opening
from rtspindle.errors import UserError, listing

if TYPE_CHECKING:
    from rtspindle.config import Config
    from rtspindle.streams.lsl import Scope
    from rtspindle.study.outputs import Job, WatchedClient
    from rtspindle.study.subject import Subject

_REHEARSAL_S = 240
_CHECK_S = 6
_SAME_NIGHT = timedelta(hours=8)
_NOTABLE_LATENCY_S = 0.002


def night(
    *,
    study: opt.Study,
    subject: opt.SubjectName,
    simulate: Annotated[
        bool, Option("--simulate", help="Rehearse on simulated sleep, for four minutes.")
    ] = False,
    duration: Annotated[
        float | None,
        Option(metavar="SECONDS", help="End this long after the night's first sample."),
    ] = None,
    armed: opt.Armed = False,
    resume: Annotated[bool, Option("--resume", help="Carry on the subject's last night.")] = False,
    anyway: Annotated[bool, Option("--anyway", help="Start though the check finds fault.")] = False,
    wait: opt.Wait = 30,
    assignments: opt.Assignments = None,
    reach: opt.Reach,
) -> None:
    """Take a subject through one night of a study.

    It checks the stream, records, stimulates once it is armed, and leaves a report.

    rtspindle night study.toml S01
    rtspindle night study.toml S01 --simulate --armed
    rtspindle night study.toml S01 --resume
    """
    process.exit_on_interrupt()
    with process.loading():
        from rtspindle.cli.status import supervise
        from rtspindle.config.load import parse_assignments
        from rtspindle.live.service import Service
        from rtspindle.study.outputs import Job
        from rtspindle.study.rehearsal import simulated_amplifier
        from rtspindle.study.subject import Subject, folder_to_resume

    if resume and (simulate or assignments):
        raise UserError("A night resumes as it was. Leave out --simulate and --set.")
    if resume:
        folder, config = _last_night(folder_to_resume(study, subject), anyway)
    else:
        person = Subject(study, subject, parse_assignments(assignments or ()), simulate)
        folder, config = _new_night(person, simulate)
    reach.apply()
    duration = duration or (_REHEARSAL_S if simulate else config.study.duration_s)
    with ExitStack() as stack:
        stack.callback(_remove_if_empty, folder)
        # The service binds its endpoint first, so that no output can ever follow another run.
        service = Service(
            None if resume else config,
            folder,
            armed=armed and not resume,
            duration_s=duration,
            wait_s=wait,
        )
        stack.enter_context(closing(service))
        if simulate:
            stack.enter_context(simulated_amplifier(config))
        client = None
        if config.protocol and config.outputs.deliver:
            scope = cast("Scope | None", reach.lsl_scope and reach.lsl_scope.value)
            job = Job(
                config.outputs,
                config.protocol,
                service.endpoint,
                scope,
                tuple(reach.lsl_hosts or ()),
            )
            client = _rehearse_outputs(job, stack) if simulate else _open(job, stack, resume)
        output.announce_compilation()
        if not resume:
            _check(config, folder, wait, may_fail=anyway or simulate)
        process.outlive_terminal()
        address = stack.enter_context(monitored(service.endpoint, config.study.monitor))
        if address and config.study.browser:
            _open_browser(address)
        if config.protocol and (resume or not armed):
            where = f" --endpoint {service.endpoint}" if config.study.publish else ""
            output.say(
                f"The night starts DISARMED. Arm it in the monitor, or: rtspindle ctl arm{where}"
            )
        if config.protocol and any(rule.phase_deg is not None for rule in config.protocol.rules):
            output.say(
                "Pulses are aimed only after a minute or two of NREM, which is for practice."
            )
        if client:
            client.watch()
        manifest = supervise(service)
    if not manifest:
        output.say("Stopped before any stream was found. Nothing was recorded.")
        return
    output.print_summary(manifest)
    output.say(f"The night is safe in {folder}. Its report is being drawn.")
    process.on_interrupt(lambda: sys.exit(130))
    report(folder)


def _new_night(person: "Subject", is_simulated: bool) -> tuple[Path, "Config"]:
    from rtspindle.config.sounds import NO_THRESHOLD, notes_on_sounds
    from rtspindle.runs.folder import read_manifest
    from rtspindle.study.rehearsal import stream_settings

    number = person.last_night + 1
    config = person.config(number, **(stream_settings() if is_simulated else {}))
    if config.protocol and config.protocol.needs_threshold:
        raise UserError(
            NO_THRESHOLD.replace("STUDY SUBJECT", f"{output.quoted(person.study)} {person.name}")
        )
    own = listing(map(str, person.files)) or "no calibration"
    output.say(f"{person.name}, night {number}, with the seed {config.seed} and {own}.")
    output.say_notes(notes_on_sounds(config.protocol) if config.protocol else ())
    with suppress(UserError):
        if number > 1 and not read_manifest(person.folder(number - 1)).ended_utc:
            output.say(
                f"warning: night {number - 1} did not end cleanly. If this is the same night, "
                "press Ctrl-C and add --resume, so that its limits and its order of stimuli go on."
            )
    if config.protocol and not config.outputs.deliver:
        output.say("note: the study has no [outputs], so start a stimulus client of your own.")
    return person.folder(number), config


def _last_night(folder: Path, anyway: bool) -> tuple[Path, "Config"]:
    from rtspindle.runs.folder import read_manifest

    manifest = read_manifest(folder)
    ended = manifest.ended_utc
    if ended and datetime.now(UTC) - ended > _SAME_NIGHT and not anyway:
        raise UserError(
            f"{folder} was finished on {ended:%Y-%m-%d}. Leave out --resume for a new night, or "
            "add --anyway to carry that one on."
        )
    return folder, manifest.settings()


def _open(job: "Job", stack: ExitStack, may_fail: bool = False) -> "WatchedClient":
    """A night that is resumed must be recorded, whatever its outputs do."""
    from rtspindle.study.outputs import WatchedClient

    confirm_opening(job.outputs)
    client = stack.enter_context(closing(WatchedClient(job)))
    try:
        ready = client.start()
    except UserError as error:
        if not may_fail:
            raise
        output.say(f"warning: {error}")
        return client
    print_findings([("outputs", ready.description, True)])
    measured_on = job.protocol.level.threshold_device
    if ready.sound_device and measured_on not in (None, ready.sound_device):
        output.say(f"warning: the hearing threshold was measured on another device, {measured_on}.")
    if ready.latency_s > job.protocol.output_delay_s + _NOTABLE_LATENCY_S:
        output.say(
            f"warning: protocol.output_delay_s is {job.protocol.output_delay_s:g}, but the device "
            f"alone takes {ready.latency_s:.3f} s. Stimuli will come late by the difference."
        )
    return client


def _rehearse_outputs(job: "Job", stack: ExitStack) -> "WatchedClient":
    """Simulated sleep must never fire hardware, which may be wired to a real subject."""
    from rtspindle.config.study import Outputs
    from rtspindle.stimulators.sound import NO_DEVICE

    job, sound = job._replace(is_rehearsal=True), job.outputs.sound
    if job.outputs.serial or job.outputs.marker or (sound and sound.trigger_channel):
        output.say("note: a rehearsal opens no serial port, and sends no marker or trigger.")
    try:
        return _open(job._replace(outputs=Outputs(sound=sound)), stack)
    except UserError as error:
        if not str(error).startswith(NO_DEVICE):
            raise
        output.say(f"note: this rehearsal is silent. {error}")
    return _open(job._replace(outputs=Outputs()), stack)


def _check(config: "Config", folder: Path, wait_s: float, *, may_fail: bool) -> None:
    from rtspindle.live.check import check

    output.say(f"Checking the stream for {_CHECK_S} s.")
    findings = check(config, duration_s=_CHECK_S, out=folder, wait_s=wait_s)
    print_findings(each for each in findings if each.topic != "note")  # the run gives those
    if may_fail or all(each.ok for each in findings):
        return
    if sys.stdin and sys.stdin.isatty():
        output.say("The check has found a problem. Type yes to start all the same.")
        if sys.stdin.readline().strip().lower() in ("y", "yes"):
            return
    output.say("Nothing was recorded. Mend the problem, or start with --anyway.")
    raise Exit(1)


def _open_browser(address: str) -> None:
    """Without a screen, a text browser would take over the terminal."""
    has_screen = any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))
    if has_screen or sys.platform in ("win32", "darwin"):
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
        folder.parent.rmdir()
