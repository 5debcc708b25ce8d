"""Records from which no breaks can be recovered, and what their user can do."""

import numpy as np

from homer_hep.errors import HomerError, listing
from homer_hep.histories.strings.finding import GLUON, Strings, is_hadron, is_parton
from homer_hep.histories.strings.recovering import KINDS, MOST_IMBALANCE, Histories
from homer_hep.numerics.arrays import Array
from homer_hep.records.entries import Records, event_sums, roots_of

_OTHER_MODEL = (
    "Breaks can be recovered from PYTHIA 8's strings only. Shower and hadronize the same process with PYTHIA 8, and "
    "take the relative uncertainty from that sample."
)
_TOGETHER = "the partons of several strings make their hadrons together, as in Sherpa's clusters."
_PARENT = "Give the whole record that it was made from as --histories, which joins the two by event id."
# The pseudo-particles by which generators show themselves, in the order in which they decide.
_MARKERS = (
    ((92, 93), "PYTHIA 6", "strings of id 92"),
    ((81, 82), "Herwig", "clusters of id 81"),
    ((89,), "Sherpa", "clusters of id 89"),
    ((91,), "Herwig 6 or Sherpa", "clusters of id 91"),
)
# Single precision gives a hundredth of this.
_COARSE = 1e-5
# With fewer primary hadrons, no share of them says anything.
FEW_HADRONS = 20
_PHOTON, _PION, _RHOS = 22, 211, (113, 213)
_PION_MASS, _MOST_IN_DECAY = 0.1396, 10


def _share(chosen: Array, sizes: Array) -> float:
    return float(sizes[chosen].sum() / max(sizes.sum(), 1))


def _check_in_place(records: Records, strings: Strings, name: str) -> None:
    primary = np.zeros(len(records.pdg_id), bool)
    primary[strings.hadrons] = True
    pairs = np.unique(
        records.parents[primary[records.parents]] * len(primary) + records.children[primary[records.parents]]
    )
    parents, children = np.divmod(pairs, len(primary))
    copied = (records.pdg_id[parents] == records.pdg_id[children]) & (np.bincount(parents)[parents] == 1)
    copied &= ~np.isclose(records.momenta[parents], records.momenta[children], rtol=1e-5).all(axis=1)
    cause = None
    if (np.bincount(children) > 1).sum() > 3 + 0.02 * len(strings.hadrons):
        cause = "have rescattered (HadronLevel:Rescatter)"
    elif copied.sum() > 3 + 0.05 * len(strings.hadrons):
        cause = "were moved after the strings had broken, as by HadronLevel:BoseEinstein (Bose–Einstein correlations)"
    if cause:
        raise HomerError(
            f"{name}: its hadrons {cause}, so its breaks are not recovered. Use a sample made without that, or record "
            "the histories while PYTHIA runs, with homer-hep generate or the plugin."
        )


def _check_unit(records: Records, name: str) -> None:
    masses = records.momenta[np.abs(records.pdg_id) == _PION, 3]
    if len(masses) and (mass := np.median(masses)) > 0 and abs(abs(np.log10(mass / _PION_MASS)) - 3) < 0.5:
        true, taken = ("MeV", "GeV") if mass > 1 else ("GeV", "MeV")
        raise HomerError(
            f"{name} has the wrong unit: its pions have a mass of {mass:.4g} GeV, so its momenta are in {true} and are "
            f"read as {taken}. Correct the unit that a HepMC file states, or give a tree --unit {true}."
        )


def _needs_no_strings(records: Records) -> bool:
    """Whether these are whole events in which no parton is left, and no hadrons come from one that is missing."""
    ids, (linked, decayed) = records.pdg_id, np.zeros((2, len(records.pdg_id)), bool)
    linked[records.children] = decayed[records.parents] = True
    made = np.unique(np.array([records.parents, records.children])[:, is_hadron(ids[records.children])], axis=1)
    before, after = (
        event_sums(records, one)[:, 3] for one in (roots_of(records), np.flatnonzero(records.final & linked))
    )
    return (
        not (is_parton(ids) & ~decayed).any()
        and not (is_hadron(ids) & ~linked & ~decayed).any()
        and np.bincount(made[0]).max(initial=0) <= _MOST_IN_DECAY
        and np.mean(np.abs(after - before) <= 0.01 * before) > 0.9
    )


def _check_one_by_one(records: Records, strings: Strings, name: str) -> None:
    """A string has at most three ends, and makes no photon. A cluster model hides all of an event's in one vertex."""
    sizes, starts = np.diff(strings.hadron_starts), strings.parton_starts
    ends = np.diff(np.append(0, np.cumsum(records.pdg_id[strings.partons] != GLUON))[starts])
    mothers = records.parents[records.pdg_id[records.children] == _PHOTON]
    photons = np.bincount(mothers, minlength=len(records.pdg_id))[strings.partons[starts[:-1]]]
    if _share((ends > 3) | ((photons > 0) & (photons < 0.2 * sizes)), sizes) > 0.3:
        raise HomerError(f"{name} was not made by PYTHIA 8: {_TOGETHER} {_OTHER_MODEL}")


def check_record(records: Records, strings: Strings, name: str) -> None:
    """Refuse what shows without solving a string."""
    for ids, generator, sign in _MARKERS:
        if np.isin(records.pdg_id, ids).any():
            raise HomerError(f"{name} was made by {generator}: it has {sign}. {_OTHER_MODEL}")
    _check_unit(records, name)
    if len(strings.hadrons) < FEW_HADRONS and _needs_no_strings(records):
        return
    _check_one_by_one(records, strings, name)
    # The beams have no mother either.
    hadrons = is_hadron(records.pdg_id) & (
        np.abs(records.momenta[:, :2]).max(axis=1, initial=0) > 1e-4 * np.abs(records.momenta[:, 2])
    )
    if not hadrons.any():
        raise HomerError(f"{name} has no hadrons in its first events. Give events that PYTHIA 8 has hadronized.")
    sizes, orphans = np.diff(strings.hadron_starts), hadrons.copy()
    orphans[records.children] = False
    lopsided = _share(~(strings.imbalances < MOST_IMBALANCE), sizes)
    if not len(sizes) or orphans.sum() > 0.05 * hadrons.sum() or lopsided > 0.3:
        is_rounded = len(sizes) and sizes.mean() > 3 and np.median(strings.imbalances) < 10 * MOST_IMBALANCE
        if not is_rounded:
            raise HomerError(
                f"{name}: the generator record is pruned, as in NanoAOD, MiniAOD, TRUTH3 or Sherpa's short form: it "
                f"lacks some of the strings' partons, of their hadrons, or of the links between them. {_PARENT}"
            )
    if (typical := np.median(strings.imbalances[sizes > 1]) if (sizes > 1).any() else 0) > _COARSE:
        raise HomerError(
            f"{name}: its momenta are stored too coarsely, or were changed afterwards. A string's hadrons miss its "
            f"momentum by {typical:.0e} of its energy, and single precision is needed. {_PARENT}"
        )
    _check_in_place(records, strings, name)


def check_strings(histories: Histories, name: str) -> None:
    """Refuse strings that no tune would explain."""
    kinds, sizes = histories.strings["kind"], histories.strings["hadrons"]
    if _share(kinds == KINDS.index("shuffled"), sizes) > 0.2:
        raise HomerError(
            f"{name} has lost the order of the partons along each string, and has no colour tags to restore it, as "
            f"happens when Delphes or EDM4hep is filled from HepMC3. {_PARENT}"
        )
    if _share(kinds == KINDS.index("other"), sizes) > 0.3:
        raise HomerError(f"{name} was not made by PYTHIA 8: {_TOGETHER} {_OTHER_MODEL}")


def has_table_masses(records: Records, strings: Strings) -> bool:
    """Whether the broadest primary hadrons all have one mass, and not by a card's wish: the strings lose energy."""
    masses = records.momenta[strings.hadrons[np.isin(np.abs(records.pdg_id[strings.hadrons]), _RHOS)], 3]
    if len(masses) < 3 or np.ptp(masses) > 0.01:
        return False
    before, after = (
        np.add.reduceat(np.linalg.norm(records.momenta[entries], axis=1), starts[:-1])
        for entries, starts in ((strings.partons, strings.parton_starts), (strings.hadrons, strings.hadron_starts))
    )
    return bool(np.mean(np.abs(after / before - 1)[np.diff(strings.hadron_starts) > 2] > _COARSE) > 0.2)


def check_masses(records: Records, strings: Strings, name: str) -> None:
    if has_table_masses(records, strings):
        raise HomerError(
            f"{name} has its masses from a particle table, and no energies that give the true ones, so its strings "
            f"cannot be solved. Keep each particle's generated mass or energy. {_PARENT}"
        )


def unsolved_message(name: str, tune: str, share: float, unknown: list[int]) -> str:
    """`unknown` are the ids of frequent primary hadrons that the tune never makes."""
    found = f"{name}: only {share:.0%} of the primary hadrons are in strings that can be solved with the tune {tune}."
    if unknown and share > 0.02:
        return f"{found} It makes no hadrons of id {listing(unknown)}, and the sample does. Give its own card."
    return (
        f"{found} The sample is from another generator, such as Sherpa, or its hadrons are out of order. {_OTHER_MODEL}"
    )
