"""Every tree and branch name that homer-hep writes."""

from collections.abc import Container, Sequence

EVENTS_TREE = "Events"
OBSERVABLES_TREE = "Observables"
WEIGHTS_TREE = "Homer"

RUN = "run"
EVENT = "event"
IDS = (RUN, EVENT)
GEN_WEIGHT = "genWeight"
PRIMARY_FLAVOUR = "primaryFlavour"
UNSOLVED = "unsolvedHadrons"
IN_SITU_PREFIX = "inSituWeight_"
SHOWER_PREFIX = "showerWeight_"
LHE_PREFIX = "lheWeight_"
EXTRA_PREFIX = "extraWeight_"

PARTICLE = "Particle"
PARTICLE_FIELDS = {
    "px": "float32",
    "py": "float32",
    "pz": "float32",
    "mass": "float32",
    "pdgId": "int32",
    "charge": "int32",
}
BREAK = "Break"
BREAK_FIELDS = {
    "z": "float32",
    "dpx": "float32",
    "dpy": "float32",
    "mass": "float32",
    "fromPos": "bool",
    "stringPx": "float32",
    "stringPy": "float32",
    "mT2": "float32",
    "idOld": "int32",
    "idNew": "int32",
    "idHad": "int32",
    "chain": "int32",
    "accepted": "bool",
    "eta": "float32",
    "phi": "float32",
}
STAGE = {"stage": "int8"}
# `early`: in a rejected chain, while much of the string was left. `unseen`: after a hadron beyond |η| = 4.
MARKS = {"early": "bool", "unseen": "bool"}

# The two hadrons that end a chain, which draw flavours and a kick but no z. The first has a break's fields. idOther is
# the other end's flavour, and idLast the second hadron or 0. `order` is the signed λ in GeV²: negative if the two
# swapped places, and NaN if that is not known. A junction leg has none, nor has a chain whose kinematics failed first.
FINAL_TWO = "FinalTwo"
FINAL_TWO_FIELDS = {
    "dpx": "float32",
    "dpy": "float32",
    "order": "float32",
    "fromPos": "bool",
    "idOld": "int32",
    "idNew": "int32",
    "idHad": "int32",
    "idOther": "int32",
    "idLast": "int32",
    "chain": "int32",
    "accepted": "bool",
    "eta": "float32",
    "phi": "float32",
} | STAGE

# The hadrons of small strings, and the daughters of c and b hadrons: their flavours are drawn too, with no break.
# `first` starts a group, `mother` is the decayed hadron or 0, and idPos and idNeg are a small string's ends or 0.
# eta and phi are those of the group's summed momentum.
PRODUCT = "Product"
PRODUCT_FIELDS = {
    "pdgId": "int32",
    "mother": "int32",
    "first": "bool",
    "idPos": "int32",
    "idNeg": "int32",
    "eta": "float32",
    "phi": "float32",
}

HISTORY_FIELDS = {BREAK: BREAK_FIELDS | STAGE | MARKS, FINAL_TWO: FINAL_TWO_FIELDS, PRODUCT: PRODUCT_FIELDS}

DECAYED = "Decayed"
DECAYED_FIELDS = {
    "px": "float32",
    "py": "float32",
    "pz": "float32",
    "mass": "float32",
    "pdgId": "int32",
    "weak": "bool",
    "primary": "bool",
}

HOMER_WEIGHT = "homerWeight"
# What that weight is called among coffea's `Weights`.
WEIGHT_NAME = "homer"
EVENT_LEVEL_WEIGHT = "homerEventWeight"
UNMATCHED = "homerUnmatched"
BREAK_LOG_WEIGHT = "homerLogWeight"


def member(collection: str, field: str) -> str:
    return f"{collection}_{field}"


def counter(collection: str) -> str:
    return f"n{collection}"


def variation_names(count: int) -> list[str]:
    return [f"Eig{index + 1}" for index in range(count)]


def usual_weight(names: Container[str]) -> str | None:
    """The branch that a known format keeps the event weight in. `eventweights` has the whole rule."""
    usual = (GEN_WEIGHT, "Event.Weight", "Event_Weight", "Generator_weight", "EventHeader.weight", "EventHeader_weight")
    return next((name for name in usual if name in names), None)


def weight_branches(nominal: str, variations: int | Sequence[str]) -> list[str]:
    """The nominal branch, then up and down of each variation: the order of every weight matrix.

    `variations` are their names, or the number of eigenvariations. There is no underscore, because under
    a NanoAOD schema a branch `w` hides `w_up`.

    >>> weight_branches("homerWeight", 1)
    ['homerWeight', 'homerWeightEig1Up', 'homerWeightEig1Down']
    """
    names = variation_names(variations) if isinstance(variations, int) else variations
    return [nominal] + [nominal + name + side for name in names for side in ("Up", "Down")]
