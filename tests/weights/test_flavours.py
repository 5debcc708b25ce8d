"""The computed flavour table against draws from PYTHIA's own StringFlav."""

from collections import Counter

import numpy as np
import pytest
from scipy.stats import chi2

from homer_hep.cards.card import Command
from homer_hep.cards.pythia import configured, describe, pythia8
from homer_hep.weights.flavours import Flavour, FlavourRules

DRAWS = 30_000
CHANGED = {"probStoUD": 0.5, "probQQtoQ": 0.6, "probSQtoQQ": 0.7, "probQQ1toQQ0": 0.2, "popcornRate": 1.3}
CHANGED |= {"popcornSpair": 0.6, "popcornSmeson": 0.8, "decupletSup": 0.4, "etaSup": 0.3, "thetaPS": -25, "thetaV": 20}
CHANGED |= {"mesonUDL1S1J2": 0.3, "mesonSL1S0J1": 0.2, "mesonCL1S1J1": 0.4, "suppressLeadingB": "on"}


@pytest.fixture(scope="module", params=[{}, CHANGED], ids=["monash", "changed"])
def pair(request):
    lines = ["ProcessLevel:all = off", "Print:quiet = on", *(f"StringFlav:{k} = {v}" for k, v in request.param.items())]
    pythia = configured([Command(line, "test") for line in lines])
    assert pythia.init()
    theirs = pythia8.StringFlav()
    theirs.initInfoPtr(info := pythia.infoPython())
    theirs.init()
    yield theirs, FlavourRules(describe(pythia, [], 0).settings)
    del info


def p_value(counts, chances):
    assert all(chances.get(key, 0) > 0 for key in counts)
    expected, found = np.array([(DRAWS * chance, counts[key]) for key, chance in chances.items()]).T
    rare = expected < 10
    expected, found = (np.append(one[~rare], one[rare].sum() + 1) for one in (expected, found))
    return chi2.sf(np.sum((found - expected) ** 2 / expected), len(found) - 1)


OLD = [Flavour(2), Flavour(3, True), Flavour(4, True), Flavour(2101), Flavour(3203, False, 3), Flavour(2103, False, 1)]
OLD += [Flavour(2101, True), Flavour(3201, True), Flavour(3303, True), Flavour(4203, True)]


@pytest.mark.parametrize("old", OLD, ids=str)
def test_a_step_is_pythias(pair, old):
    (theirs, ours), counts = pair, Counter()
    vertex = old.id // 1000 + old.id // 100 % 10 - old.popcorn if old.popcorn else 0
    while counts.total() < DRAWS:
        end = pythia8.FlavContainer(
            old.id if old.id < 10 else -old.id, int(not old.first), int(old.popcorn > 0), old.popcorn, vertex
        )
        new = theirs.pick(end)
        if hadron := theirs.combine(end, new):
            counts[hadron, Flavour(abs(new.id), False, new.idPop * new.nPop)] += 1
    assert p_value(counts, ours.steps(old)) > 1e-4


@pytest.mark.parametrize(("quark", "other"), [(1, 1), (3, 3), (2, 5), (3, 2101), (1, 3203), (4, 2203)])
def test_the_last_hadron_is_pythias(pair, quark, other):
    (theirs, ours), ends = pair, (pythia8.FlavContainer(quark), pythia8.FlavContainer(other if other > 5 else -other))
    counts = Counter(next(filter(None, (theirs.combine(*ends) for _ in range(10))), 0) for _ in range(DRAWS))
    chances = ours.last(quark, other)
    assert p_value(counts, chances | {0: 1 - sum(chances.values()) + 1e-12}) > 1e-4
