"""Open a file with the reader that suits it."""

from pathlib import Path

from rtspindle.errors import UserError
from rtspindle.sources.columns import ColumnRecording
from rtspindle.sources.edf import EdfRecording
from rtspindle.sources.recording import Recording
from rtspindle.sources.xdf import XdfRecording
from rtspindle.text import open_binary


def open_file(path: Path, stream_name: str | None = None) -> Recording:
    """The format is told from the first bytes, whatever the file is called."""
    with open_binary(path) as file:
        head = file.read(256)
    if not head:
        raise UserError(f"{path} is empty.")
    if head.startswith(b"XDF:"):
        return XdfRecording(path, stream_name)
    if path.suffix.lower() in (".edf", ".bdf", ".rec") or head[:8] in (b"0       ", b"\xffBIOSEMI"):
        return EdfRecording(path)
    try:
        return ColumnRecording(path)
    except UserError as error:
        if path.suffix.lower() in (".txt", ".csv", ".tsv"):
            raise
        raise UserError(f"{error} The formats are EDF, BDF, XDF and columns of text.") from None
