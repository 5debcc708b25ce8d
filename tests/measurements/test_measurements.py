"""Fits and reports on histograms."""

import awkward as ak
import numpy as np
import pytest
from helpers import collection, read

import homer_hep
from homer_hep import HomerError, HomerWarning, read_measurements


def save(path, edges, counts, scale):
    """Poisson errors, with a floor of 1% for the correlations between particles."""
    errors = np.hypot(np.sqrt(counts), 0.01 * counts)
    rows = np.column_stack([edges[:-1], edges[1:], counts * scale, errors * scale])
    np.savetxt(path, rows, delimiter=",", header="low,high,value,error", comments="")


def table(file, observable, particles="charged", **more):
    keys = {"file": f"{file}.csv", "observable": observable, "particles": particles} | more
    return "[[table]]\n" + "".join(
        f"{key} = {value if isinstance(value, str) and value[0] == '{' else repr(value)}\n"
        for key, value in keys.items()
    )


def measurements(folder, *tables, top="sqrt_s = 91.2\n"):
    (folder / "m.toml").write_text(top + "".join(tables))
    return folder / "m.toml"


def histograms(events):
    """Tables filled with NumPy alone: name → edges, counts, scale."""
    particles = collection(events, "Particle")
    charged, size = particles[particles.charge != 0], len(events)
    x = 2 * np.sqrt(charged.px**2.0 + charged.py**2.0 + charged.pz**2.0) / 91.2
    thrust = 1 - homer_hep.event_observables(particles, 91.2)["oneMinusThrust"]
    beauty = events.primaryFlavour == 5
    columns = {
        "n": (np.arange(7.0, 42, 2), ak.num(charged), lambda edges: 1 / size),
        "x": (
            np.array([0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1]),
            ak.flatten(x),
            lambda e: 1 / size / np.diff(e),
        ),
        "t": (np.linspace(0.7, 1, 7), thrust[beauty], lambda edges: 1),
        "kaons": (np.arange(-0.5, 6), ak.sum(abs(particles.pdgId) == 321, axis=1), lambda edges: 1 / size),
    }
    return {
        name: (edges, np.histogram(np.asarray(values), edges)[0], scale(edges))
        for name, (edges, values, scale) in columns.items()
    }


@pytest.fixture(scope="module")
def folder(z_pole_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    events = read(z_pole_data)
    for name, parts in histograms(events).items():
        save(folder / f"{name}.csv", *parts)
    (folder / "mean.csv").write_text(
        f"x,value,error\n91.2,{ak.mean(ak.sum(events.Particle_charge != 0, axis=1))},0.1\n"
    )
    return folder


@pytest.mark.usefixtures("unpainted")
def test_a_fit_to_tables_recovers_the_truth_and_predicts_held_out_ones(folder, z_pole, client, tmp_path):
    kaons = homer_hep.Observable(
        lambda particles, _: ak.sum(abs(particles.pdgId) == 321, axis=1), "kaons", integer=True
    )
    path = measurements(
        folder,
        table("n", "multiplicity"),
        table("x", "xp"),
        table("t", "thrust", "all", flavours="b", normalisation="counts", role="held-out"),
        table("mean", "meanMultiplicity", role="held-out", name="<b>mean</b> $"),
        table("kaons", "kaons", "all", role="held-out"),
    )
    tables = read_measurements(path, {"kaons": kaons})
    with pytest.warns(HomerWarning):
        model = homer_hep.fit(z_pole, tables, model="lund", holdout=0.5, client=client)
    # Two small tables fix only one combination of a and b.
    assert all(words in " ".join(model.warnings) for words in ("probably too narrow", "unphysical values"))
    lund = model.summary["lund"]
    true, baseline = np.array([lund["a"], lund["b"]]) - [(0.45, 0.85), (0.68, 0.98)]
    weighting = np.linalg.inv(lund["covariance"])
    assert true @ weighting @ true < 12 < baseline @ weighting @ baseline

    report = homer_hep.make_report(model, z_pole, tables, tmp_path / "report", client=client)
    found, totals = report.numbers["tables"], report.numbers["totals"]
    assert [one["group"] for one in found.values()] == ["fitted"] * 2 + ["heldOut"] * 3
    assert (
        max(total["chi2PerBin"]["HOMER"] for total in totals.values())
        < 2
        < totals["fitted"]["chi2PerBin"]["Simulation"]
    )
    events = read(z_pole)
    held_out = events[events.event % 15_000 >= 7500]
    for name, (_, counts, scale) in histograms(held_out).items():
        np.testing.assert_allclose(
            found[name]["baseline"], counts / counts.sum() if name == "t" else counts * scale, rtol=2e-4
        )
    n = found["n"]
    residuals, errors = np.subtract(n["homer"], n["data"]), np.array(n["error"])
    noise = np.array(n["baseline"]) * (1 - np.array(n["baseline"])) / len(held_out)
    assert n["sameErrorsChi2PerBin"] == pytest.approx(np.mean(residuals**2 / (errors**2 + noise)), rel=0.01)
    page = report.page.read_text()
    assert "&lt;b&gt;mean&lt;/b&gt;" in page and "<b>mean" not in page


def test_errors_floors_correlations_and_ranges(tmp_path):
    (tmp_path / "a.csv").write_text(
        "low,high,value,stat,sys\n0,1,4,0.3,0.4\n1,2,2,0.1,0.2\n2,2,1,1,1\n2,3,1,0,0\n5,6,1,1,1\n"
    )
    (tmp_path / "b.csv").write_text("low,high,value,error\n0,1,10,9\n1,2,20,9\n")
    (tmp_path / "cov.csv").write_text("4;1,5\n1,5;9\n")
    path = measurements(
        tmp_path,
        table("a", "xp", correlated=["sys"], range=[0, 3], systematics="{ lumi = 0.1 }"),
        table("b", "xp", covariance="cov.csv", scale=0.1, error_floor=0.18, systematics="{ lumi = [0.1, -0.1] }"),
    )
    found, lumi = read_measurements(path), np.array([0.4, 0.2, 0.1, -0.2])
    own = [[0.25, 0.08, 0, 0], [0.08, 0.05, 0, 0], [0, 0, 0.04, 0.015], [0, 0, 0.015, 0.36**2]]
    np.testing.assert_allclose(found.values, [4, 2, 1, 2])
    np.testing.assert_allclose(found.covariance, own + np.outer(lumi, lumi))
    assert [note.split(" left")[0] for note in found.tables[0].notes] == [
        "bins with zero error",
        "bins of zero width",
        "bins outside the range",
    ]


@pytest.mark.parametrize(
    ("text", "top", "message"),
    [
        (table("n", "multiplicty"), "sqrt_s = 91.2\n", "Did you mean multiplicity"),
        (
            table("n", "multiplicity", flavors="b"),
            "sqrt_s = 91.2\n",
            r"unknown key table\[1\]\.flavors\. Did you mean flavours",
        ),
        (table("n", "multiplicity"), "sqrt_s = 91,2\n", "decimal point"),
        (table("n", "multiplicity"), "", "needs the energy"),
        (table("n", "multiplicity"), "sqrt_s = 189\n", "189 GeV, and the simulation is at 91.2"),
        (
            table("n", "multiplicity", normalisation="density"),
            "sqrt_s = 91.2\n",
            'read as "density", its bins add up to 1.9',
        ),
        (table("x", "xp", "all"), "sqrt_s = 91.2\n", "Check its normalisation"),
        (table("t", "oneMinusThrust"), "sqrt_s = 91.2\n", "no event in any bin"),
        (table("n", "multiplicity", role="held-out"), "sqrt_s = 91.2\n", "is held out"),
        (table("n", "multiplicity") + table("n", "multiplicity", name="again"), "sqrt_s = 91.2\n", "twice"),
        (table("n", "multiplicity", covariance=[[1.0]]), "sqrt_s = 91.2\n", "17 × 17"),
        ('[[mapping]]\nname = "OPAL"\npath = "."\n', "", "ALEPH_1996, .*DELPHI_1996, .*L3_2004"),
    ],
    ids=range(12),
)
def test_mistakes_are_refused(text, top, message, folder, z_pole, client):
    with pytest.raises(HomerError, match=message):
        homer_hep.fit(z_pole.files[0], measurements(folder, text, top=top), holdout=0.9, client=client)
