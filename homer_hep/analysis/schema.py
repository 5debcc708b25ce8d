"""One view of a file's events under coffea, whatever its format."""

import copy
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import awkward as ak
import numpy as np
import vector
from coffea.nanoevents import NanoAODSchema, transforms
from coffea.nanoevents.schemas.base import zip_forms

from homer_hep.analysis.friendweights import chosen_weight
from homer_hep.io import branches
from homer_hep.io.eventcolumns import read_id, read_weight
from homer_hep.io.eventfiles import Reader
from homer_hep.numerics.arrays import Array, offsets_from
from homer_hep.records.entries import charges
from homer_hep.records.layouts import RecordLayout, read_records

_VECTOR = "Momentum4D"
_DELPHES_VECTOR = {"pt": ("PT", "ET", "MET"), "eta": ("Eta",), "phi": ("Phi",), "mass": ("Mass",)}


def _delphes_collection(name: str, forms: dict[str, Any]) -> Any:
    """Its members under their own names, and as a four-vector if it has a direction. Leptons have no mass there."""
    members = {key.removeprefix(f"{name}."): form for key, form in forms.items() if key.startswith(f"{name}.")}
    members = {key: form for key, form in members.items() if form["class"] == "ListOffsetArray" and key != "fBits"}
    roles = {role: members[key] for role, keys in _DELPHES_VECTOR.items() for key in keys[::-1] if key in members}
    if not {"pt", "eta", "phi"} <= set(roles):
        return zip_forms(members, name) if members else None
    massless = {"mass": transforms.full_like_from_content_form(roles["pt"], 0.0)}
    # `vector` would take an E for the energy, and it is not always filled.
    return zip_forms(massless | roles | {key: members[key] for key in members if key != "E"}, name, _VECTOR)


class HomerSchema(NanoAODSchema):
    """`events.Particle` are four-vectors (`pt`, `eta`, `p`, `energy`, …), and `events.Break` is the history.

    Other NanoAOD-style collections keep their usual behaviour, and those of Delphes are four-vectors too. A record's
    branches stay as they are stored, such as `events["Particle.PID"]`.
    """

    event_ids: ClassVar[list[str]] = []
    warn_missing_crossrefs = False
    mixins: ClassVar[dict[str, str]] = {**NanoAODSchema.mixins, branches.PARTICLE: _VECTOR}

    def __init__(self, base_form: dict[str, Any], *more: Any, **options: Any) -> None:
        # coffea takes a Jet for a four-vector, and refuses to read one that has only a direction and p_T.
        names = set(base_form["fields"])
        self.mixins = {  # type: ignore[misc]
            name: mixin
            for name, mixin in self.mixins.items()
            if "Jet" not in name or names & {branches.member(name, field) for field in ("mass", "energy", "E", "m")}
        }
        records = ("GenPart_", *(["Particle_", "Event_"] if "Particle_PID" in names else []))
        flat = {
            name.rpartition("/")[2]: copy.deepcopy(form)
            for name, form in zip(base_form["fields"], base_form["contents"], strict=True)
            if "." in name or name.startswith(records)
        }
        super().__init__(base_form, *more, **options)
        forms = flat | dict(zip(self._form["fields"], self._form["contents"], strict=True))
        for name in sorted({key.partition(".")[0] for key in flat if "." in key}):
            if f"{name}_size" not in names and f"{name}.Phi" not in flat:
                continue
            forms[name] = _delphes_collection(name, flat) or forms.get(name)
        self._form["fields"] = [name for name, form in forms.items() if form]
        self._form["contents"] = [form for form in forms.values() if form]

    @classmethod
    def behavior(cls) -> dict[Any, Any]:
        return {**vector.backends.awkward.behavior, **super().behavior()}


def _final_particles(reader: Reader, layout: RecordLayout, start: int, stop: int) -> dict[str, Array]:
    records = read_records(reader, layout, start, stop)
    columns = dict(zip(("px", "py", "pz", "mass"), records.momenta[records.final].T, strict=True))
    columns |= {"pdgId": (ids := records.pdg_id[records.final]), "charge": charges(ids)}
    return columns | {"offsets": offsets_from(records.final)[records.offsets]}


def with_particles(events: ak.Array, reader: Reader, layout: RecordLayout, start: int, stop: int) -> ak.Array:
    """With the `Particle`, `genWeight` and `event` that a sample has. Each is read when it is first used."""
    finals = functools.cache(functools.partial(_final_particles, reader, layout, start, stop))
    number = layout.ids.get(branches.EVENT)
    sources: dict[str, Callable[[], Array]] = {
        branches.GEN_WEIGHT: lambda: read_weight(reader.file, chosen_weight(reader.file, start, stop), start, stop),
        branches.EVENT: lambda: read_id(reader, number, start, stop) if number else np.arange(start, stop),
    }
    kinds = branches.PARTICLE_FIELDS | {"offsets": "int64", branches.GEN_WEIGHT: "float64", branches.EVENT: "int64"}

    def load(name: str) -> Array:
        return np.ascontiguousarray(sources[name]() if name in sources else finals()[name], kinds[name])

    leaves = {name: ak.forms.NumpyForm(kind, form_key=name) for name, kind in kinds.items()}
    fields = list(branches.PARTICLE_FIELDS)
    particle = ak.forms.RecordForm([leaves[name] for name in fields], fields, parameters={"__record__": _VECTOR})
    forms = {name: leaves[name] for name in sources if name not in events.fields}
    forms[branches.PARTICLE] = ak.forms.ListOffsetForm("i64", particle, form_key="offsets")
    buffers, old = {name: functools.partial(load, name) for name in kinds}, events.layout
    contents = dict(zip(old.fields, old.contents, strict=True))
    for name, form in forms.items():
        contents[name] = ak.from_buffers(form, len(events), buffers, buffer_key="{form_key}", highlevel=False)
    joined = ak.contents.RecordArray(list(contents.values()), list(contents), len(events), parameters=old.parameters)
    return ak.Array(joined, behavior=events.behavior, attrs=events.attrs)
