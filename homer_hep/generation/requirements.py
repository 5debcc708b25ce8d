"""Settings that PYTHIA accepts, but that work only with a hook, a library or code around the event loop."""

import ctypes
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from homer_hep.cards.pythia import pythia8
from homer_hep.cards.variations import IN_SITU_LIST, SHOWER_LIST, groups_of, in_situ_problem
from homer_hep.errors import HomerError
from homer_hep.generation.leshouches import FILE_FRAME

# What the hook behind each setting can do.
_HOOKS = {
    "JetMatching:merge": "canVetoPartonLevelEarly",
    "POWHEG:veto": "canVetoFSREmission",
    "POWHEG:MPIveto": "canVetoMPIEmission",
    "ResonanceDecayFilter:filter": "canVetoResonanceDecays",
    "SetLHEDecayProduct:filter": "canVetoProcessLevel",
}
# Each makes one term of a sum, whose weight and sign the main program works out.
_MERGING_TERMS = re.compile(r"Merging:do(NL3|UMEPS|UNLOPS)(Tree|Loop|Subt|SubtNLO)|Merging:doXSectionEstimate")
_BUILT_IN_PDFS = {
    "cteq6l1": 8,
    "NNPDF23_lo_as_0130_qed": 13,
    "NNPDF23_lo_as_0119_qed": 14,
    "NNPDF23_nlo_as_0119_qed": 15,
    "NNPDF23_nnlo_as_0119_qed": 16,
    "NNPDF31_lo_as_0130": 17,
    "NNPDF31_lo_as_0118": 18,
    "NNPDF31_nlo_as_0118_luxqed": 19,
    "NNPDF31_nnlo_as_0118_luxqed": 20,
}


def add_hooks(pythia: Any) -> Any:
    """Add PYTHIA's hook for the MLM or FxFx matching of a card with no `prepare`. Keep the result alive."""
    if pythia.flag("Merging:doUserMerging") and not any(pythia.settings.wvec("Init:plugins")):
        raise HomerError("Merging:doUserMerging needs your own MergingHooks. Set them with generate(prepare=...).")
    if not pythia.flag("JetMatching:merge"):
        return None
    if pythia.mode("Beams:frameType") != FILE_FRAME:
        raise HomerError("JetMatching:merge needs Les Houches events. Set Beams:frameType = 4 and Beams:LHEF.")
    hook = pythia8.JetMatchingMadgraph() if pythia.mode("JetMatching:scheme") == 1 else pythia8.JetMatchingAlpgen()
    pythia.addUserHooksPtr(hook)
    return hook


def _check_plugin(entry: str) -> None:
    library, name, *_ = [*entry.strip().split("::"), ""]
    try:
        if not hasattr(ctypes.CDLL(library), f"TYPE_{name}"):
            raise HomerError(f"Init:plugins: {library} has no plugin '{name}'. Write library::class.")
    except OSError as error:
        # PYTHIA binds symbols later than ctypes does, so it may load a library that lacks some.
        if "symbol" not in str(error):
            raise HomerError(f"Init:plugins: {error}. Give the library's whole path.") from None


def _check_weights(pythia: Any) -> None:
    shower = groups_of(pythia.settings, SHOWER_LIST) if pythia.flag("UncertaintyBands:doVariations") else []
    in_situ = groups_of(pythia.settings, IN_SITU_LIST)
    if problem := in_situ_problem(pythia.settings):
        raise HomerError(problem)
    if shower and not pythia.flag("ProcessLevel:all"):
        raise HomerError("UncertaintyBands:doVariations needs a hard process, as in z-pole. Switch it off.")
    if (shower or in_situ) and pythia.flag("Weights:suppressAUX"):
        raise HomerError("Weights:suppressAUX hides the variation weights that are asked for. Switch it off.")
    if shared := {words[0].lower() for words in shower} & {words[0].lower() for words in in_situ}:
        raise HomerError(f"A shower variation and an in-situ one are both called {min(shared)}. Rename one.")


def check_before_init(pythia: Any) -> None:
    _check_weights(pythia)
    for entry in pythia.settings.wvec("Init:plugins"):
        if entry.strip():
            _check_plugin(entry)
    if pythia.mode("Beams:frameType") == FILE_FRAME and not Path(pythia.word("Beams:LHEF")).is_file():
        raise HomerError(
            f"Beams:LHEF: {pythia.word('Beams:LHEF')} is not a file in the working folder or beside the card. "
            "Check the path."
        )
    if pythia.word("Alpgen:file") != "void" and pythia.mode("Beams:frameType") <= FILE_FRAME:
        raise HomerError("Alpgen:file needs PYTHIA's AlpgenHooks. Add them with generate(prepare=...) in Python.")
    merging = [entry.name for entry in pythia.settings.getFlagMap("Merging:do").values() if entry.valNow]
    for name in filter(_MERGING_TERMS.fullmatch, merging):
        raise HomerError(
            f"{name} makes one term of a sum, whose weights a main program must work out. "
            "Record its events there, with HistoryRecorder and record(weight=...)."
        )
    if merging and not pythia.flag("Merging:includeWeightInXsection"):
        raise HomerError("genWeight would lack the merging weight. Set Merging:includeWeightInXsection = on.")


def wanted_hooks(pythia: Any) -> list[str]:
    """The settings that ask for a hook. Initialisation may change them."""
    return [name for name in _HOOKS if (pythia.flag if pythia.settings.isFlag(name) else pythia.mode)(name)]


def check_hooks(pythia: Any, wanted: Sequence[str], own: Any, *, plugin_vetoes: bool) -> None:
    """Check that an initialised PYTHIA has the `wanted` hooks, and still our `own`."""
    first = pythia.infoPython().userHooksPtr
    hooks = [hook for hook in getattr(first, "hooks", [first]) if hook is not None]
    if own is not None and not any(hook is own for hook in hooks):
        raise HomerError("homer-hep's hook was replaced. Add yours with addUserHooksPtr, not setUserHooksPtr.")
    for name in wanted:
        able = sum(getattr(hook, _HOOKS[name])() for hook in hooks if hook is not own)
        # Our plugin's veto of g → q q̄ is not the one that is wanted.
        if able > (plugin_vetoes and _HOOKS[name] == "canVetoFSREmission"):
            continue
        if any(isinstance(hook, pythia8.JetMatching) for hook in hooks) and name == "JetMatching:merge":
            raise HomerError(f"{name} is undone by the Les Houches file's header. Set JetMatching:setMad = off.")
        raise HomerError(
            f"{name} does nothing without its hook, which this run does not have. Switch it off, load the hook with "
            "Init:plugins, or add it with generate(prepare=...) in Python."
        )


def pdf_advice(pythia: Any) -> str:
    """What to write in place of the settings that need LHAPDF, if PYTHIA has no link to it."""
    advice = ["write Tune:preferLHAPDF = 0"] if pythia.mode("Tune:preferLHAPDF") in (1, 2) else []
    for entry in pythia.settings.getWordMap("PDF:").values():
        if named := re.match(r"LHAPDF\d:([^/]*)", entry.valNow):
            same, near = _BUILT_IN_PDFS.get(named[1]), _BUILT_IN_PDFS.get(f"{named[1]}_luxqed")
            grid = f"{entry.name} = LHAGrid1:/path/{named[1]}_0000.dat with the set's own file"
            built_in = f"{entry.name} = {near}, which is that fit with LUXqed photons, or " if near else ""
            advice.append(f"write {entry.name} = {same}" if same else f"write {built_in}{grid}")
    return f" It asks for LHAPDF, which pip's PYTHIA lacks. To do without, {', and '.join(advice)}." if advice else ""
