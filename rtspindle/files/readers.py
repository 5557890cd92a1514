"""Open a file with the reader that suits it."""

from pathlib import Path

from rtspindle.config.signal import Stream
from rtspindle.errors import UserError
from rtspindle.files.arrays import MatRecording, NpyRecording
from rtspindle.files.columns import ColumnRecording
from rtspindle.files.edf import EdfRecording
from rtspindle.files.pvfs import PvfsRecording
from rtspindle.files.recording import Recording
from rtspindle.files.vendors import VendorRecording, vendors_file
from rtspindle.files.xdf import XdfRecording
from rtspindle.files.xdf_format import MAGIC
from rtspindle.text import open_binary

_FORMATS = "EDF, BDF, XDF, text, .npy, .mat, .pvfs, and .cnt, .cdt, .vhdr, .fif and others of MNE's"


def open_file(
    path: Path,
    stream_name: str | None = None,
    usual: Stream | None = None,
    rate_hz: float | None = None,
) -> Recording:
    """`stream_name` must be one of the file's streams. `usual` only decides among several.

    `rate_hz` is what the user expects, by which a column of times can be understood.

    The format is told from the first bytes where they show it, whatever the file is called.
    """
    head = b""
    if not (path.is_dir() and vendors_file(path)):
        with open_binary(path) as file:
            head = file.read(256)
        if not head:
            raise UserError(f"{path} is empty.")
    if head.startswith(MAGIC):
        return XdfRecording(path, stream_name, usual)
    if stream_name:
        raise UserError(
            f"{path} is not XDF, and has no streams to choose from. Leave out --stream."
        )
    return _open_single(path, head, rate_hz)


def _open_single(path: Path, head: bytes, rate_hz: float | None) -> Recording:
    suffix = path.suffix.lower()
    is_edf = head.startswith(b"0       ") and len(head) == 256 and b"\n" not in head
    if is_edf or head.startswith(b"\xffBIOSEMI") or suffix in (".edf", ".bdf", ".rec"):
        return EdfRecording(path)
    if head.startswith(b"\x93NUMPY"):
        return NpyRecording(path)
    if head.startswith(b"PVFS"):
        return PvfsRecording(path)
    if own := vendors_file(path):
        return VendorRecording(own)
    if head.startswith(b"MATLAB ") or suffix == ".mat":
        return MatRecording(path)
    try:
        return ColumnRecording(path, rate_hz)
    except UserError as error:
        if suffix in (".txt", ".csv", ".tsv"):
            raise
        raise UserError(f"{error} The formats are {_FORMATS}.") from None
