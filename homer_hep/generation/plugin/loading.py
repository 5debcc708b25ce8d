"""Having the plugin record and draw for `generate`."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from homer_hep.errors import HomerError
from homer_hep.generation.fztable import FzTable
from homer_hep.generation.plugin.location import built_plugin, entry, is_entry

_PLUGINS = "Init:plugins"
# `generate` decides these itself.
_OF_IDS = ("run", "firstEvent", "event", "zeroWeights")
_OF_RECORDING = ("histories", "overwrite", "breaks", "particles", "decayed", "blockEvents", *_OF_IDS)


class Recording(NamedTuple):
    """Where the plugin is to write, and whether it is `wanted`: None means if it is built."""

    path: str
    decayed: bool
    wanted: bool | None


def card_loads_plugin(pythia: Any) -> bool:
    return any(map(is_entry, pythia.settings.wvec(_PLUGINS)))


def can_use_plugin(pythia: Any, recording: Recording, has_model: bool) -> bool:
    if not card_loads_plugin(pythia):
        if recording.wanted and not built_plugin():
            raise HomerError("The plugin is not built for this PYTHIA on a worker. Run there: homer-hep plugin build")
        return recording.wanted is not False and built_plugin() is not None
    if has_model or recording.wanted is False:
        option = "--model" if has_model else "--no-plugin"
        raise HomerError(f"The card loads homer-hep's plugin itself. Remove that line, or leave {option} out.")
    history = "".join(pythia.settings.getReadHistory()).lower()
    for name in (f"Homer:{name}" for name in _OF_RECORDING if f"homer:{name.lower()}" in history):
        raise HomerError(f"generate writes its own files, so {name} would do nothing. Remove that line.")
    return True


@contextmanager
def plugin_loaded(
    pythia: Any, recording: Recording, table: FzTable | None, *, histories: bool, veto_gluon_splitting: bool
) -> Iterator[None]:
    """Call `init()` inside. Afterwards the list of plugins is the card's again."""
    settings = pythia.settings
    listed = settings.wvec(_PLUGINS)
    if not card_loads_plugin(pythia):
        settings.wvec(_PLUGINS, [*(one for one in listed if one.strip()), entry(str(built_plugin()))])
    if not settings.isWord("Homer:histories"):
        raise HomerError(f"PYTHIA cannot load {built_plugin()}. Delete it, and run: homer-hep plugin build")
    settings.word("Homer:histories", recording.path)
    settings.word("Homer:zeroWeights", "keep")
    flags = {"overwrite": True, "particles": True, "breaks": histories, "decayed": recording.decayed}
    for name, value in (flags | {"vetoGluonSplitting": veto_gluon_splitting}).items():
        settings.flag(f"Homer:{name}", value)
    with tempfile.NamedTemporaryFile("w", encoding="ascii") as file:
        if table is not None:
            file.write(table.text())
            file.flush()
            settings.word("Homer:model", file.name)
            settings.word("Homer:variation", table.variations[0].name)
        yield
    settings.wvec(_PLUGINS, listed)
