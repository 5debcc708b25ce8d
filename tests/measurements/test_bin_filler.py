"""Bins filled from PYTHIA's events, against plain loops over its record."""

import pickle
from dataclasses import replace

import awkward as ak
import numpy as np
import pytest

from homer_hep import HomerError, Observable, read_measurements
from homer_hep.cards.pythia import pythia8
from homer_hep.measurements import filling
from homer_hep.measurements.filling import BinFiller
from homer_hep.measurements.quantities import BUILT_IN
from homer_hep.records.particles import at_rest

SQRT_S = 91.2
LOW, HIGH = np.array([0.01, 0.05, 0.3, 0.6, 1.0]), np.array([0.05, 0.2, 0.6, 1.0, 3.0])


def has_b(one):
    return one.isHadron() and 5 in (one.idAbs() // 100 % 10, one.idAbs() // 1000 % 10)


def described(one, event, thrust):
    row = {"px": one.px(), "py": one.py(), "pz": one.pz(), "mass": one.m(), "pdgId": one.id()}
    along, inside = (abs(pythia8.dot3(one.p(), thrust.eventAxis(axis))) for axis in (1, 2))
    return row | {
        "charge": round(one.charge()),
        "final": one.isFinal(),
        "b": has_b(one),
        "weak": has_b(one) and not any(has_b(event[i]) for i in one.daughterList()),
        "primary": 81 <= one.statusAbs() <= 89,
        "xE": 2 * one.e() / SQRT_S,
        "xp": 2 * one.pAbs() / SQRT_S,
        "rapidityThrust": np.arctanh(along / one.e()),
        "ptInThrust": inside,
    }


@pytest.fixture(scope="module")
def events():
    """Every final particle and decayed hadron, and the primary flavours."""
    pythia = pythia8.Pythia("", False)
    for line in (
        *("Print:quiet = on", "Beams:idA = 11", "Beams:idB = -11", f"Beams:eCM = {SQRT_S}", "PDF:lepton = off"),
        *("WeakSingleBoson:ffbar2gmZ = on", "23:onMode = off", "23:onIfAny = 2 4 5"),
    ):
        assert pythia.readString(line)
    assert pythia.init()
    rows, flavours, thrust = [], [], pythia8.Thrust(3)
    while len(rows) < 60:
        if pythia.next() and thrust.analyze(event := pythia.event):
            kept = [event[i] for i in range(event.size()) if event[i].isFinal() or event[i].isHadron()]
            rows.append([described(one, event, thrust) for one in kept])
            flavours.append(pythia.process[6].idAbs())
    return ak.Array(rows), np.array(flavours)


def inputs(events):
    record, shared = events[0], ["px", "py", "pz", "mass", "pdgId"]
    return record[record.final][[*shared, "charge"]], record[~record.final][[*shared, "weak", "primary"]], events[1]


def tables(folder, *keys, own=None):
    text = f"sqrt_s = {SQRT_S}\n"
    for index, line in enumerate(keys):
        rows = [f"{low},{high},1,0.1\n" for low, high in zip(LOW, HIGH, strict=True)]
        rows = rows[:1] if "mean" in line or "Ratio" in line else rows
        (folder / f"{index}.csv").write_text("low,high,value,error\n" + "".join(rows))
        text += f"[[table]]\nfile = '{index}.csv'\n" + line.replace("; ", "\n") + "\n"
    (folder / "m.toml").write_text(text)
    return read_measurements(folder / "m.toml", own)


def predicted(filler, rows, weights):
    sums = weights @ rows
    return filler.scale * sums[: len(filler.scale)] / sums[filler.denominator_of]


def test_predictions_match_plain_sums(events, tmp_path, monkeypatch):
    monkeypatch.setattr(filling, "_CHUNK", 25)
    record, flavours = events
    ids, weights = abs(record.pdgId), np.random.default_rng(0).uniform(0.5, 2, len(record))
    charged, kaons = record.final & (record.charge != 0), (ids == 130) | (ids == 310)
    every, in_b = np.ones(len(record)), flavours == 5

    def spectrum(name, keep, chosen=every):
        values = record[name][keep]
        counts = [ak.sum((values >= low) & (values < high), axis=1) for low, high in zip(LOW, HIGH, strict=True)]
        return np.array(counts) @ (weights * chosen) / (weights @ chosen) / (HIGH - LOW)

    def mean(keep, chosen=every):
        return np.average(ak.sum(keep, axis=1), weights=weights * chosen)

    weak, contents = record.b & record.weak, spectrum("xp", ids == 211) * (HIGH - LOW)
    expected = {
        "observable = 'xp'; particles = 'charged'; flavours = 'udsc'": spectrum("xp", charged, ~in_b),
        "observable = 'xp'; particles = 'K0'": spectrum("xp", kaons),
        "observable = 'xp'; particles = 'pi+-'; normalisation = 'counts'": contents / contents.sum(),
        "observable = 'xE'; particles = [413, 423]": spectrum("xE", (ids == 413) | (ids == 423)),
        "observable = 'xE'; particles = 'leading-b'": spectrum("xE", record.b & record.primary),
        "observable = 'xE'; particles = 'weak-b'; flavours = 'b'; per = 'particle'": (
            spectrum("xE", weak, in_b) / mean(weak, in_b)
        ),
        "observable = 'ptInThrust'; particles = 'charged'": spectrum("ptInThrust", charged),
        "observable = 'rapidityThrust'; particles = 'pi0'; axes = 'charged'": spectrum("rapidityThrust", ids == 111),
        "observable = 'meanMultiplicity'; particles = 'Lambda'": [mean(ids == 3122)],
        "observable = 'vectorRatio'; particles = 'B,B*'": [
            mean((ids == 513) | (ids == 523)) / mean((ids == 511) | (ids == 521))
        ],
        "observable = 'own'; particles = 'K0'": spectrum("xE", kaons),
    }
    found = tables(tmp_path, *expected, own={"own": Observable(lambda p, sqrt_s: 2 * p.energy / sqrt_s, "x")})
    filler = BinFiller(found, SQRT_S)
    rows = filler(*inputs(events))
    assert rows.dtype == np.float32 and rows.shape == (60, len(found.values) + len(expected))
    assert rows.has_canonical_format and rows.data.all()
    values = predicted(filler, rows, weights)
    for part, (keys, wanted) in zip(found.slices, expected.items(), strict=True):
        assert np.any(wanted)
        np.testing.assert_allclose(values[part], wanted, err_msg=keys)
    assert [table.family for table in found.tables[:5]] == ["inclusive", "identified", "identified", "heavy", "heavy"]
    assert found.tables[5].label == "$x_E$, weakly decaying b hadrons, b events"
    assert filler(*(one[:0] for one in inputs(events))).shape == (0, rows.shape[1])


def test_every_observable_is_that_of_the_rest_frame(events, tmp_path):
    keys = [f"observable = '{name}'; particles = 'visible'" for name in BUILT_IN if name != "vectorRatio"]
    found = tables(tmp_path, *keys, "observable = 'xE'; particles = 'eta'")
    filler = pickle.loads(pickle.dumps(BinFiller(found, SQRT_S)))
    particles, decayed, flavours = inputs(events)

    def moving(some):
        column = {name: ak.to_numpy(ak.flatten(some[name])) for name in some.fields}
        return ak.unflatten(ak.zip(column | at_rest(column, (0, -0.3, -1.0))), ak.num(some))[some.fields]

    rows = filler(particles, decayed, flavours).toarray()
    np.testing.assert_array_equal(filler(moving(particles), moving(decayed), None, (0, 0.3, 1.0)).toarray(), rows)

    # The same functions as a user's own, which stay in the stored frame without `boost_all`.
    def own(table):
        function = table.observable.function
        return replace(table, observable=replace(table.observable, function=lambda *given: function(*given)))

    theirs = BinFiller(replace(found, tables=[own(table) for table in found.tables]), SQRT_S)
    np.testing.assert_array_equal(theirs(particles, decayed, None, (0, 0.3, 1.0), boost_all=False).toarray(), rows)


def test_what_the_simulation_lacks_is_named(events, tmp_path):
    particles, decayed, flavours = inputs(events)
    filler = BinFiller(tables(tmp_path, "observable = 'xp'; particles = 'Lambda'; flavours = 'b'"), SQRT_S)
    with pytest.raises(HomerError, match="generate --decayed"):
        filler(particles, None, flavours)
    with pytest.raises(HomerError, match="primaryFlavour"):
        filler(particles, decayed, None)
    with pytest.raises(HomerError, match="NaN or infinite"):
        filler(ak.with_field(particles, particles.px * np.nan, "px"), decayed, flavours)
    assert not BinFiller(tables(tmp_path, "observable = 'xp'; particles = 'proton'"), SQRT_S).needs_decayed
    for function, message in (
        (lambda p, _: ak.max(p.px[p.px > 20], axis=1), "holds None"),
        (lambda p, _: p.px * np.nan, "is NaN"),
        (lambda p, _: p, "one list of numbers"),
        (lambda *_: [1], "each event"),
    ):
        found = tables(tmp_path, "observable = 'own'; particles = 'all'", own={"own": Observable(function, "")})
        with pytest.raises(HomerError, match=message):
            BinFiller(found, SQRT_S)(particles, None, None)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("observable = 'xp'; particles = 'lambda'", "Did you mean Lambda"),
        ("observable = 'xp'; particles = [21]", "neither a hadron"),
        ("observable = 'xp'; particles = [-211]", "antiparticle"),
        ("observable = 'xp'; particles = [310, 311]", "twice"),
        ("observable = 'vectorRatio'; particles = 'D*+-'", "spin 0 and of spin 1"),
        ("observable = 'thrust'; particles = 'K0'", "event shape"),
        ("observable = 'ptInThrust'; particles = 'K0'", "Add axes"),
        ("observable = 'xp'; particles = 'all'; axes = 'all'", "takes no `axes`"),
        ("observable = 'thrust'; particles = 'all'; per = 'particle'", "of a spectrum"),
        ("observable = 'meanMultiplicity'; particles = 'all'; free_normalisation = true", "no normalisation"),
    ],
)
def test_keys_that_do_not_fit_together_are_refused(keys, message, tmp_path):
    with pytest.raises(HomerError, match=message):
        tables(tmp_path, keys)
