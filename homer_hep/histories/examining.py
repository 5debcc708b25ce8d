"""What a file's first events show of what was done to them after PYTHIA."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from homer_hep.errors import HomerError
from homer_hep.histories.columns import Changes, Solved, heavy_decays
from homer_hep.histories.decays import Decay, Undrawn, heaviest_quark, known_decays
from homer_hep.histories.motions import Motion, possible_motions
from homer_hep.histories.recovery import Recovery
from homer_hep.histories.refusals import check_record, has_table_masses
from homer_hep.histories.strings.finding import Strings, find_strings, is_hadron
from homer_hep.histories.strings.recovering import KINDS
from homer_hep.io.eventfiles import reading
from homer_hep.numerics.arrays import Array
from homer_hep.records.entries import Records

# The primary hadrons to look at, and how many at a time.
HADRONS, _STEP = 30_000, 5_000
_FIRST_EVENTS, _MOST_EVENTS, _DECAYS = 20, 20_000, 110
# In ln of the likelihood: the most that one string counts, the lead that a motion needs, and that which rules one out.
_ONE_STRING, _LEAD, _OUT = 8.0, 10.0, 30.0


def first_events(recovery: Recovery) -> Iterator[tuple[int, Records, Strings]]:
    """A few at a time, with the entry that they start at."""
    start, step, hadrons = 0, _FIRST_EVENTS, 0
    with reading(recovery.file) as reader:
        while start < min(recovery.file.entries, _MOST_EVENTS) and hadrons < HADRONS:
            records = recovery.read(reader, start, min(start + step, reader.file.entries))
            yield start, records, (strings := find_strings(records))
            start, hadrons = start + step, hadrons + len(strings.hadrons)
            step = math.ceil(step * _STEP / max(len(strings.hadrons), 5 * step))


def _leads(recovery: Recovery, motions: list[Motion], records: Records, strings: Strings) -> Array:
    """ln of the likelihood of the open strings after each motion, over that after the best for each string."""
    found = [Solved.of(recovery.tune, records, strings, Changes(one)).histories.strings for one in motions]
    logs = np.array([one["logLikelihood"] for one in found])[:, found[0]["kind"] == KINDS.index("open")]
    logs = logs[:, np.isfinite(logs).any(axis=0)]
    return np.maximum(logs - logs.max(axis=0), -_ONE_STRING).sum(axis=1)


def _changes(recovery: Recovery, strict: bool) -> Changes:
    """Beams that move may be PYTHIA's own, so the strings decide, and the record as it is has a head start."""
    leads: dict[Motion, float] = {}
    decays, hadrons = list[Decay](), 0
    for start, records, strings in first_events(recovery):
        if start == 0 and strict:
            check_record(records, strings, recovery.file.name)
        if not len(strings.hadrons) and not len(heavy_decays(records)[0]):
            continue
        if not recovery.changes.masses and recovery.layout.energy and has_table_masses(records, strings):
            return _changes(replace(recovery, changes=Changes(masses=True)), strict)
        settings = recovery.tune.generator.settings
        leads = leads or {one: _LEAD * (one == Motion()) for one in possible_motions(records, settings)}
        if len(leads) > 1:
            totals = _leads(recovery, list(leads), records, strings) + list(leads.values())
            leads = {one: total for one, total in zip(leads, totals, strict=True) if total > totals.max() - _OUT}
        decays += known_decays(records, *heavy_decays(records))
        hadrons += len(strings.hadrons)
        if len(leads) == 1 and len(decays) >= _DECAYS:
            break
    undrawn = Undrawn.among(decays, recovery.tune.rules["outcomes"]["hadron"])
    # Motions that so many hadrons cannot tell apart hardly differ.
    motion, is_sure = max(leads, key=leads.__getitem__, default=Motion()), len(leads) < 2 or hadrons > _STEP
    return Changes(motion, undrawn, recovery.changes.masses, is_sure)


def examined(recovery: Recovery, *, strict: bool = False) -> Recovery:
    """With its file's `changes`. Unless `strict`, a bad file is left to its readers, so that it costs no other."""
    try:
        return replace(recovery, changes=_changes(recovery, strict))
    except HomerError:
        if strict:
            raise
        return recovery


def filtered_for(recovery: Recovery) -> str | None:
    """A hadron that each of the first events has, though it is too rare for that."""
    events, having, counts = 0, Counter[str](), Counter[str]()
    for _, records, _ in first_events(recovery):
        size, children = np.abs(records.pdg_id), records.children
        made = np.setdiff1d(children, children[size[records.parents] == size[children]])
        made = made[is_hadron(records.pdg_id[made])]
        ids, owners = size[made], np.searchsorted(records.offsets, made, "right")
        kinds = {f"a hadron of id {one}": ids == one for one in np.unique(ids)}
        for quark, name in enumerate("scb", 3):
            kinds[f"a {name} baryon"] = (heaviest_quark(ids) == quark) & (ids // 1000 % 10 > 0)
        for name, chosen in kinds.items():
            having[name] += len(np.unique(owners[chosen]))
            counts[name] += int(chosen.sum())
        events += len(records.offsets) - 1
    rare = [name for name in counts if having[name] == events and events * math.exp(-counts[name] / events) > 8]
    return min(rare, key=counts.__getitem__, default=None)
