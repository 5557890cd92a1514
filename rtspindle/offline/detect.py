"""Take a recording through the engine, into a run folder."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtspindle.config import Config, load_config
from rtspindle.config.load import PathArgument, amend, merge, overrides, validate
from rtspindle.engine import Engine
from rtspindle.errors import UserError
from rtspindle.messages import Stage
from rtspindle.offline.signal import Signal, open_recording, with_commands
from rtspindle.runs.folder import Info, RunWriter, check_vacant, new_run_id, read_info
from rtspindle.runs.run import Run, read_run
from rtspindle.sources.hypnogram import Hypnogram
from rtspindle.sources.recording import ArrayRecording

_FLUSH_BYTES = 1 << 16


def detect(
    source: PathArgument | ArrayLike,
    profile: PathArgument | None = None,
    *,
    preset: PathArgument | None = None,
    files: PathArgument | Sequence[PathArgument] = (),
    settings: Mapping[str, Any] | None = None,
    channels: Sequence[str] | None = None,
    rate_hz: float | None = None,
    labels: Sequence[str] | None = None,
    hypnogram: Hypnogram | PathArgument | None = None,
    out: PathArgument | None = None,
) -> Run:
    """Find the events in a file, a live run's folder, or an array of µV.

    An array is shaped (samples,) or (samples, labels), and needs `rate_hz`. `profile`, `preset`,
    `files` and `settings` are those of `load_config`. Without a profile, a run folder is processed
    as it was live, and anything else as "scalp-eeg". The run folder is kept only if `out` is given.
    """
    if channels:
        picks = [channels] if isinstance(channels, str) else list(channels)
        settings = {**(settings or {}), "montage.channels": picks}
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    config = config_for(path, profile, preset, files, settings)
    if path and labels:
        raise UserError("`labels` names an array's columns. To pick from a file, use `channels`.")
    recording = open_recording(path, config.stream.name) if path else ArrayRecording(source, labels)
    if isinstance(hypnogram, str | os.PathLike):
        hypnogram = Hypnogram(hypnogram)
    job = Job(Signal(recording, config, rate_hz), config, hypnogram)
    with TemporaryDirectory() as scratch:
        job.run(Path(out or scratch))
        return read_run(out or scratch)


def config_for(
    source: Path | None,
    profile: PathArgument | None,
    preset: PathArgument | None,
    files: PathArgument | Sequence[PathArgument],
    settings: Mapping[str, Any] | None,
) -> Config:
    """A run folder brings its own configuration, unless a profile is named."""
    if profile or not (source and source.is_dir()):
        return load_config(profile or "scalp-eeg", preset=preset, files=files, settings=settings)
    if preset:
        raise UserError("To change a run's preset, name the --profile too.")
    return validate(merge(read_info(source)["config"], overrides(files, settings)))


class Job:
    """One pass over a signal. Every mistake that can be seen in advance is raised on making it."""

    def __init__(self, signal: Signal, config: Config, hypnogram: Hypnogram | None = None) -> None:
        if hypnogram:
            config = amend(config, {"gate.mode": "hypnogram"})
        elif config.gate.mode == "hypnogram":
            raise UserError('gate.mode = "hypnogram" needs one. Give it with --hypnogram FILE.')
        self.signal, self._hypnogram = signal, hypnogram
        changes = hypnogram.changes() if hypnogram else []
        self._stages = [(round(at_s * signal.rate_hz), Stage(nrem)) for at_s, nrem in changes]
        self.engine = Engine(config, signal.rate_hz, signal.labels, signal.name)

    @property
    def notes(self) -> list[str]:
        return [*self.signal.notes, *self.engine.notes]

    def run(
        self,
        out: Path,
        block: int | None = None,
        on_progress: Callable[[float], None] = lambda share: None,
    ) -> Info:
        """Write the run folder, and return its run.json. If that fails, leave nothing in the way."""
        check_vacant(out)
        writer = RunWriter(out, new_run_id(), self.engine.config, self._source(), self.notes)
        try:
            with ExitStack() as stack:
                for file in writer.tables.files.values():
                    stack.callback(file.close)
                self._process(writer, block, on_progress)
        except BaseException:
            for path in out.iterdir():
                path.unlink()
            raise
        return writer.info

    def _process(
        self, writer: RunWriter, block: int | None, on_progress: Callable[[float], None]
    ) -> None:
        engine, tables, share = self.engine, writer.tables, 0.0
        for piece in with_commands(self.signal.pieces(block), self._stages):
            if not isinstance(piece, np.ndarray):
                engine.command(piece)
            elif messages := engine.process(piece):
                tables.add(messages)
                for file in tables.files.values():
                    if len(file.pending) > _FLUSH_BYTES:
                        file.flush()
            if share != (share := self.signal.recording.share_read):
                on_progress(share)
        tables.add(engine.finish())
        writer.info["notes"] = self.notes
        writer.finish(engine.samples / engine.rate_hz, engine.summary())
        for file in tables.files.values():
            file.flush()
        writer.save_info()

    def _source(self) -> Info:
        hypnogram = self._hypnogram
        return {
            "live": False,
            "name": self.signal.name,
            "rate_hz": self.signal.rate_hz,
            "scales_uv": dict(zip(self.signal.labels, self.signal.scales_uv, strict=True)),
            "hypnogram": hypnogram and asdict(hypnogram) | {"path": os.fspath(hypnogram.path)},
        }
