"""A copy of a HepMC file with a friend's weights among its named ones. Every other byte is kept."""

import glob
import hashlib
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from homer_hep.errors import HomerError, listing
from homer_hep.inputs.choices import with_weights
from homer_hep.io import branches
from homer_hep.io.eventfiles import EventFile, open_events, open_root, readable, reading
from homer_hep.io.friends import WEIGHT_FRIENDS, FriendTask, find_friend
from homer_hep.io.outputs import atomic, read_json, write_json, writing_to
from homer_hep.io.provenance import stamp
from homer_hep.io.replacing import check_ours, head_of
from homer_hep.records.listings import NAMES_2, Event, Listing, compression_of, is_hepmc, packing, weight_fields

_ROWS = 10_000
# A copy is known again by its size and this many of its first bytes.
_DIGESTED = 2**20
_FIRST_LINE = re.compile(rb"[^\r\n]*")
_START = re.compile(rb"-START_EVENT_LISTING[^\r\n]*")
_WEIGHT_LINE = re.compile(rb"\nW[^\r\n]*")
_UNIT_LINE = re.compile(rb"\nU [^\r\n]*")
_CROSS_SECTIONS = re.compile(rb"\nA 0 GenCrossSection ([^\r\n]*)")


def _weight_names(friend: EventFile) -> list[str]:
    with open_root(friend.path) as directory:
        names = directory[friend.tree].keys(filter_name=f"{branches.HOMER_WEIGHT}*")
    if not names:
        raise HomerError(
            f"{friend.path} has no {branches.HOMER_WEIGHT} for each event, and HepMC has no place for other weights. "
            "Attach without --jets, and keep the branch's usual name."
        )
    return names


def _rows(friend: EventFile, names: Sequence[str]) -> Iterator[list[float]]:
    with reading(friend) as reader:
        for start, stop in friend.chunks(_ROWS):
            yield from np.column_stack([reader.column(name, start, stop) for name in names]).tolist()


def _appended(text: bytes, line: re.Pattern[bytes], more: bytes) -> bytes:
    return line.sub(lambda found: found[0].rstrip(b" ") + more, text, count=1)


def _missing_names(source: Listing, count: int) -> list[str]:
    """For a file that names none of its weights. The first is the one that Rivet takes as nominal."""
    return [] if source.names else ["Weight", *(f"Weight{place}" for place in range(1, count))]


def _header_3(text: bytes, names: Sequence[str]) -> bytes:
    joined = "\\|".join(names).encode()
    if _WEIGHT_LINE.search(text):
        return _appended(text, _WEIGHT_LINE, b"\\|" + joined)
    return _appended(text, _START, b"\nW " + joined)


def _event_3(event: Event, values: Sequence[bytes], nominal: int, names: Sequence[str]) -> bytes:
    text, added = event.text, b" " + b" ".join(values)
    if _WEIGHT_LINE.search(text):
        text = _appended(text, _WEIGHT_LINE, added)
    else:
        text = _appended(text, _UNIT_LINE if _UNIT_LINE.search(text) else _FIRST_LINE, b"\nW" + added)
    # Where each weight has its cross section, the new ones need one too. Hadronization does not change it.
    if (found := _CROSS_SECTIONS.search(text)) and len(fields := found[1].split()) > 4:
        pair = (fields[:2] + fields[4:])[2 * nominal : 2 * nominal + 2]
        text = _appended(text, _CROSS_SECTIONS, b" " + b" ".join(pair * len(values)))
    return text + _header_3(event.after, names)


def _event_2(event: Event, values: Sequence[bytes], names: Sequence[str]) -> bytes:
    fields, place = weight_fields(event.text)
    fields[place] = total = b"%d" % (len(event.weights) + len(values))
    text = _FIRST_LINE.sub(lambda _: b" ".join([*fields, *values]), event.text, count=1)
    quoted = "".join(f' "{name}"' for name in names).encode()
    if NAMES_2.search(text):
        text = NAMES_2.sub(lambda found: b"\nN " + total + found[1].rstrip(b" ") + quoted, text, count=1)
    else:
        text = _appended(text, _FIRST_LINE, b"\nN " + total + quoted)
    return text + event.after


def _weighted(source: Listing, friend: EventFile) -> Iterator[bytes]:
    ours = _weight_names(friend)
    rows, place = _rows(friend, ours), None
    for event in source:
        if taken := [name for name in ours if name in source.names]:
            raise HomerError(f"{source.path} already has the weights {listing(taken, 3)}. Use the original file.")
        names = [*_missing_names(source, len(event.weights)), *ours]
        if source.count == 1:
            yield source.header if source.version == 2 else _header_3(source.header, names)
        if (factors := next(rows, None)) is None:
            continue
        place = source.nominal if place is None else place
        nominal = event.weights[place] if event.weights else 1.0
        numbers = [*([] if event.weights else [nominal]), *(nominal * factor for factor in factors)]
        values = [b"%.16e" % number for number in numbers]
        yield _event_2(event, values, names) if source.version == 2 else _event_3(event, values, place, names)
    if source.count != friend.entries:
        raise HomerError(
            f"{friend.path} has {friend.entries} entries and {source.path} has {source.count} events. "
            "Make it again: homer-hep attach --overwrite."
        )
    if not source.count:
        yield source.header


def write_weighted(source: str, friend: Path, target: Path) -> None:
    """Write `source` as `target`, with each of the friend's factors times the event's nominal weight."""
    events, weights = Listing(source), open_events(str(friend), branches.WEIGHTS_TREE)
    with atomic(target) as partial, partial.open("wb") as file, packing(file, "wb", compression_of(source)) as stream:
        for text in _weighted(events, weights):
            stream.write(text)


def _note_of(copy: Path) -> Path:
    """A hidden file beside the copy says what it was made from, since HepMC has no place for that."""
    return copy.with_name(f".{copy.name}.homer.json")


def _start_of(path: Path, size: int) -> bytes:
    with readable(str(path)), path.open("rb") as file, packing(file, "rb", compression_of(path)) as stream:
        return stream.read(size)


def _digest(copy: Path) -> str:
    return f"{copy.stat().st_size}:{hashlib.sha256(head_of(copy, _DIGESTED)).hexdigest()}"


def _is_copy(path: Path) -> bool:
    """One without a note has our weights, and lies beside a friend of its name."""
    if _note_of(path).exists():
        return read_json(_note_of(path)).get("copy") == _digest(path)
    friends = path.parent.glob(f"{glob.escape(path.name.partition('.')[0])}.*{WEIGHT_FRIENDS.suffix[1:]}")
    return any(friends) and is_hepmc(path) and branches.HOMER_WEIGHT.encode() in _start_of(path, _DIGESTED)


def _is_made_from(copy: Path, source: str, friend: EventFile) -> bool:
    """Whether a copy of ours has the weights of this friend, which belongs to `source` alone."""
    if _note_of(copy).exists():
        return copy.exists() and read_json(_note_of(copy)).get("friend") == friend.uuid
    start = b"".join(itertools.islice(_weighted(Listing(source), friend), 2))
    return copy.exists() and _start_of(copy, len(start)) == start


def weighted_copies(files: Sequence[EventFile], folder: Path, *, overwrite: bool) -> list[Path]:
    """Where the copy of each input goes. It has the input's name."""
    for file in files:
        if "source" not in file.provenance:
            raise HomerError(f"--write-hepmc is for HepMC files, and {file.path} is none. Leave it out.")
    with_weights(files, None)
    copies = [folder / Path(file.name).name for file in files]
    if shared := [path.name for path, count in Counter(copies).items() if count > 1]:
        raise HomerError(
            f"--write-hepmc: several inputs are called {listing(shared)}. Give each its own output folder."
        )
    check_ours(copies, _is_copy, (file.name for file in files))
    for file, copy in zip(files, copies, strict=True):
        if copy.exists() and not overwrite:
            friend = find_friend(file, [folder], WEIGHT_FRIENDS)
            if friend is None or not _is_made_from(copy, file.name, friend):
                raise HomerError(
                    f"{copy} exists, and was made from another input than {file.name}, or with other weights. "
                    "Choose another folder, or pass --overwrite."
                )
    return copies


def write_copy(task: tuple[FriendTask, Path]) -> None:
    """For a target that `weighted_copies` gave, once the friend is written."""
    (friend_task, target), note = task, _note_of(task[1])
    source, friend = friend_task.parent.name, open_events(str(friend_task.path), branches.WEIGHTS_TREE)
    if not (note.exists() and _is_made_from(target, source, friend)):
        with writing_to(note):
            note.unlink(missing_ok=True)
        write_weighted(source, friend_task.path, target)
        write_json(note, stamp("weighted copy", source=source, friend=friend.uuid, copy=_digest(target)))
