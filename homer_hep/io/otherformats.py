"""Recognising a sound file of another format, so that it is not called a damaged ROOT file."""

import re
import zlib
from pathlib import Path

from homer_hep.errors import HomerError

_HEAD = 4096
_CONVERT = "Write its final particles to a ROOT tree, as Particle_px, _py, _pz, _mass and _charge."
_FORMATS = (
    (
        rb"\s*HepMC::",
        "a HepMC file",
        "Only the IO_GenEvent and Asciiv3 listings, with LF or CRLF line ends, are read: write it as one.",
    ),
    (
        rb"(?s).*<LesHouchesEvents",
        "a Les Houches (LHE) file",
        "Hadronize it with homer-hep generate, from a card that sets Beams:frameType = 4 and Beams:LHEF.",
    ),
    (rb"PAR1", "a Parquet file", _CONVERT),
    (rb"ARROW1", "an Arrow file", _CONVERT),
    (rb"\x89HDF", "an HDF5 file", _CONVERT),
    (rb"\x93NUMPY", "a NumPy file", _CONVERT),
    (rb"PK\x03\x04", "a zip or NumPy archive", "Give the ROOT files themselves."),
    (rb"(?s).{257}ustar|BZh|\xfd7zXZ|\x28\xb5\x2f\xfd", "an archive", "Unpack it, and give the ROOT files."),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file with git lfs pull."),
    (rb"(?i)\s*<(!doctype html|html)", "a web page", "Download the file that it links to."),
    (rb"(\xef\xbb\xbf)?[^\x00-\x08\x0e-\x1f]+\Z", "a text file", "Give a ROOT file of events."),
)


def refuse_other_format(path: str) -> None:
    with Path(path).open("rb") as file:
        head = file.read(_HEAD)
    if b"root".startswith(head[:4]):
        return
    packed = head.startswith(b"\x1f\x8b")
    if packed:
        try:
            head = zlib.decompressobj(wbits=31).decompress(head, _HEAD)
        except zlib.error:
            return
    for pattern, name, mend in _FORMATS:
        if re.match(pattern, head):
            raise HomerError(f"{path} is {name}{', gzipped' * packed}, and events are read from ROOT files. {mend}")
    if packed:
        raise HomerError(f"{path} is compressed with gzip. Unpack it with gunzip.")
