"""From the ways that files store a family tree to pairs of mother and daughter."""

from collections.abc import Iterable, Mapping

import numpy as np

from homer_hep.numerics.arrays import Array, gather_indices, offsets_from
from homer_hep.records.entries import Records

# The flat indices of mothers, and of their daughters.
Links = tuple[Array, Array]

# PYTHIA's entry for the event as a whole.
_SYSTEM = 90
_GLUON = 21
_OTHER, _PARTON, _DIQUARK, _HADRON = range(4)


def _kind_table() -> Array:
    code = np.arange(10_000)
    kinds = np.where((code // 10 % 10 > 0) & (code // 100 % 10 > 0), _HADRON, _OTHER).astype(np.int8)
    kinds[(code > 1000) & (code // 10 % 10 == 0)] = _DIQUARK
    kinds[[*range(1, 9), _GLUON]] = _PARTON
    return kinds


_KINDS = _kind_table()


def _kinds(pdg_id: Array) -> tuple[Array, Array]:
    """Which entries are partons, diquarks among them, and which are hadrons."""
    code = np.abs(pdg_id)
    kinds = _KINDS.take(code, mode="wrap")
    return ((kinds == _PARTON) | (kinds == _DIQUARK)) & (code < len(_KINDS)), kinds == _HADRON


def joined(parts: Iterable[Links]) -> Links:
    nothing = np.zeros(0, np.int64)
    parents, children = zip((nothing, nothing), *parts, strict=True)
    return np.concatenate(parents), np.concatenate(children)


def _spread(owners: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """Each owner beside each index of its range."""
    counts = last - first + 1
    return np.repeat(owners, counts), gather_indices(first, counts)


def _marked(size: int, indices: Array) -> Array:
    marks = np.zeros(size, bool)
    marks[indices] = True
    return marks


def _from_daughters(first: Array, last: Array) -> list[Links]:
    """An ascending pair is a range, and any other is one or two entries, as in PYTHIA."""
    some, apart = np.flatnonzero(first >= 0), np.flatnonzero((last >= 0) & ((last < first) | (first < 0)))
    starts = first[some]
    return [_spread(some, starts, np.maximum(starts, last[some])), (apart, last[apart])]


def _string_ends(pdg_id: Array, first: Array, counts: Array) -> Array:
    """Where only a hadron's first mother is stored, the rest of its string are the childless partons after that."""
    partons, hadrons = _kinds(pdg_id)
    follows = partons & ~_marked(len(first), first[first >= 0])
    follows[offsets_from(counts)[:-1][counts > 0]] = False
    # A quark ends the string.
    follows[1:] &= ~follows[:-1] | (pdg_id[:-1] == _GLUON)
    stops = np.append(np.flatnonzero(~follows), len(first))
    primary = np.flatnonzero(hadrons & (first >= 0) & partons[first])
    last = np.full(len(first), -1)
    last[primary] = stops[np.searchsorted(stops, first[primary], "right")] - 1
    return last


def _whole_strings(pdg_id: Array, first: Array, last: Array, known: Links) -> Links:
    """The partons between a hadron's two mothers, where they can all belong to its string.

    In PYTHIA's order they do. After HepMC they may be any entries, which their own daughters give away.
    """
    partons, hadrons = _kinds(pdg_id)
    primary = np.flatnonzero((first >= 0) & (last > first + 1) & hadrons)
    primary = primary[partons[first[primary]] & partons[last[primary]]]
    parents, children = known
    elsewhere = _marked(len(first), parents[~hadrons[children]])
    foreign = offsets_from(~partons | elsewhere)
    primary = primary[foreign[last[primary]] == foreign[first[primary] + 1]]
    children, parents = _spread(primary, first[primary] + 1, last[primary] - 1)
    return parents, children


def _unopposed(pdg_id: Array, claimed: Links, daughters: Links) -> Links:
    """The claimed links, without those from a parton to a hadron that the parton's own daughters contradict."""
    partons, hadrons = _kinds(pdg_id)
    settled = partons & _marked(len(pdg_id), daughters[0])
    keep = ~(settled[claimed[0]] & hadrons[claimed[1]])
    return claimed[0][keep], claimed[1][keep]


def index_links(pdg_id: Array, columns: Mapping[str, Array], counts: Array, base: int, lowest: int) -> Links:
    """From any of mother1, mother2, daughter1 and daughter2, which count from `base` and mean none below `lowest`."""
    starts, sizes = np.repeat(offsets_from(counts)[:-1] - base, counts), np.repeat(counts + base, counts)

    def indices(role: str, least: int) -> Array:
        if role not in columns:
            return np.full(len(pdg_id), -1)
        values = columns[role].astype(np.int64)
        outside = (values < least) | (values >= sizes)
        values += starts
        np.putmask(values, outside, -1)
        return values

    daughters = _from_daughters(indices("daughter1", 1), indices("daughter2", 1))
    first, last = indices("mother1", lowest), indices("mother2", lowest)
    if not {"mother2", "daughter1"} & set(columns):
        last = _string_ends(pdg_id, first, counts)
    one, other = np.flatnonzero(first >= 0), np.flatnonzero((last >= 0) & (last != first))
    named = joined([*daughters, (first[one], one), (last[other], other)])
    if {"daughter1", "daughter2"} <= set(columns) and any(len(parents) for parents, _ in daughters):
        return named
    return joined([named, _whole_strings(pdg_id, first, last, named)])


def list_links(pdg_id: Array, mothers: Links, daughters: Links) -> Links:
    """From lists of both. Some writers fill the mothers from a range that holds other entries too."""
    return joined([daughters, _unopposed(pdg_id, mothers, daughters)])


def vertex_links(origin: Array, end: Array, counts: Array) -> Links:
    """From the vertices at which entries begin and end, which count from 1 in each event. 0 is none."""
    span = int(max(origin.max(initial=0), end.max(initial=0))) + 1
    shift = np.repeat(np.arange(len(counts)) * span, counts)
    born, ending = np.flatnonzero(origin), np.flatnonzero(end)
    born = born[np.argsort((origin + shift)[born], kind="stable")]
    vertices, wanted = (origin + shift)[born], (end + shift)[ending]
    parents, places = _spread(ending, np.searchsorted(vertices, wanted), np.searchsorted(vertices, wanted, "right") - 1)
    return parents, born[places]


def _final(pdg_id: Array, status: Array | None, parents: Array, counts: Array) -> Array:
    """Status 1, in the events where that is seen to mean a stable particle. Elsewhere, having no daughters."""
    childless = ~_marked(len(pdg_id), parents)
    if status is None:
        status = np.zeros(len(pdg_id), np.int8)
    stable, offsets = status == 1, offsets_from(counts)
    some, wrong = (np.diff(np.searchsorted(np.flatnonzero(mask), offsets)) for mask in (stable, stable & ~childless))
    trusted = (some > 0) & (wrong == 0)
    if trusted.all():
        return stable
    leaves = childless & (status >= 0) & (pdg_id != _SYSTEM) & ~_kinds(pdg_id)[0]
    return np.where(np.repeat(trusted, counts), stable, leaves)


def assemble(
    columns: Mapping[str, Array], counts: Array, links: Links, unit: float = 1.0, ignored: Array | None = None
) -> Records:
    """`columns` has pdgId, px, py, pz and mass, and may have status, colour and anticolour.

    The `ignored` entries stay in their places, with no links, and are not final.
    """
    pdg_id, (parents, children) = columns["pdgId"].astype(np.int32), links
    apart = pdg_id == _SYSTEM if ignored is None else ignored | (pdg_id == _SYSTEM)
    if apart.any():
        keep = ~(apart[parents] | apart[children])
        parents, children = parents[keep], children[keep]
    momenta, colours = np.empty((len(pdg_id), 4)), np.zeros((len(pdg_id), 2), np.int32)
    for place, role in enumerate(("px", "py", "pz", "mass")):
        momenta[:, place] = columns[role]
    if unit != 1:
        momenta *= unit
    for place, role in enumerate(("colour", "anticolour")):
        if role in columns:
            colours[:, place] = columns[role]
    status = columns.get("status")
    if status is not None and ignored is not None:
        status = np.where(ignored, 0, status)
    final = _final(pdg_id, status, parents, counts) & ~apart
    return Records(offsets_from(counts), pdg_id, momenta, final, colours, parents, children)
