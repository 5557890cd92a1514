"""rtspindle demo"""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Option

from rtspindle.cli import options as opt
from rtspindle.cli import output, process
from rtspindle.cli.monitor import monitored
from rtspindle.errors import UserError


def demo(
    profile: Annotated[str, Option(metavar="P", help="The amplifier to simulate.")] = "scalp-eeg",
    duration: Annotated[float, Option(metavar="SECONDS", min=5, max=3600, help="Of sleep.")] = 25,
    out: Annotated[Path | None, Option(metavar="DIR", help="Keep the run folder here.")] = None,
    monitor: opt.WithMonitor = False,
) -> None:
    """See the whole loop on simulated sleep, in half a minute.

    rtspindle demo
    rtspindle demo --monitor --duration 300
    """
    import multiprocessing
    import secrets
    from concurrent.futures import ThreadPoolExecutor
    from tempfile import TemporaryDirectory

    from rtspindle.bus.client import Subscriber
    from rtspindle.cli.listen import format_decision
    from rtspindle.cli.verify import print_verification
    from rtspindle.config import load_config
    from rtspindle.live.demo import SETTINGS, play_amplifier
    from rtspindle.live.service import Service
    from rtspindle.offline.verify import verify
    from rtspindle.runs.manifest import Manifest
    from rtspindle.simulator.rigs import RIGS
    from rtspindle.streams import lsl

    if profile not in RIGS:
        raise UserError(f'The demo has no profile "{profile}". It has: {", ".join(RIGS)}.')
    lsl.library("machine")
    name = f"rtspindle-demo-{secrets.token_hex(3)}"
    config = load_config(profile, settings={**SETTINGS, "stream.name": name})
    with ExitStack() as stack:
        folder = out or Path(stack.enter_context(TemporaryDirectory()))
        service = Service(
            config, folder, publish="tcp://127.0.0.1:*", duration_s=duration, wait_s=120
        )
        spawn = multiprocessing.get_context("spawn")
        amplifier = spawn.Process(
            target=play_amplifier, args=(profile, name, duration), daemon=True
        )
        amplifier.start()
        stack.callback(amplifier.terminate)
        output.announce_compilation()
        stack.enter_context(monitored(service.endpoint, monitor))
        process.on_interrupt(service.stop)
        output.say(
            f"A simulated {config.species} sleeps for {duration:g} s: amplifier -> LSL -> "
            f"preset {config.preset} -> ZeroMQ -> this subscriber.\n"
            "Each event comes twice: first as a trigger, then with its verdict.\n"
        )
        with (
            Subscriber(service.endpoint, ["event", "state"]) as subscriber,
            ThreadPoolExecutor(1) as pool,
        ):
            running = pool.submit(service.run)
            try:
                while (message := subscriber.receive(0.5)) or not (
                    subscriber.ended or running.done()
                ):
                    if message:
                        print(format_decision(message), flush=True)
            finally:
                service.stop()
        if info := running.result():
            print()
            output.print_summary(manifest := Manifest.model_validate(info))
            output.print_latency(manifest)
            print()
            print_verification(verify(folder))
