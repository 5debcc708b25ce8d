import json
import re

import numpy as np
import pytest
from browser import find_browser, laid_out
from helpers import collection, read
from sklearn.metrics import roc_auc_score

import homer_hep
from homer_hep import HomerWarning
from homer_hep.numerics.statistics import histogram_edges


def held_out(sample):
    events = read(sample)
    return events[events.event % 30_000 >= 21_000]


@pytest.fixture(scope="session")
def papers_report(smeared_model, model, sim, data, client, once):
    options = {"compare": {"Direct": model}, "client": client}
    return once("report", lambda folder: homer_hep.make_report(smeared_model, sim, data, folder / "r", **options))


def test_the_papers_report_on_held_out_events(papers_report, smeared_model, model, sim, data):
    report, folder = papers_report, papers_report.page.parent
    numbers = json.loads((folder / "report.json").read_text())
    assert numbers["heldOut"] and numbers["events"] == {"simulation": 18_000, "data": 18_000}
    assert set(numbers["chi2PerBin"]) == {*homer_hep.OBSERVABLES, "minus2LnWClass", "minus2LnWExact"}
    chi2 = numbers["chi2PerBin"]["nFinal"]
    assert list(chi2) == ["Simulation", "Classifier", "Inference", "HOMER", "Direct", "Exact weights"]
    assert max(chi2["HOMER"], chi2["Direct"], chi2["Exact weights"]) < 2 and chi2["Simulation"] > 4

    ours, theirs = held_out(sim), held_out(data)
    weights = model.weights(collection(ours, "Break"))[:, 0]
    edges = histogram_edges(np.concatenate([ours.nParticle, theirs.nParticle]).to_numpy(), 50, integer=True)
    edges[[0, -1]] = 0, 1000
    predicted, variance = (
        np.histogram(ours.nParticle.to_numpy(), edges, weights=(weights / weights.sum()) ** n)[0] for n in (1, 2)
    )
    measured = np.histogram(theirs.nParticle.to_numpy(), edges)[0] / 18_000
    assert chi2["Direct"] == pytest.approx(np.mean((predicted - measured) ** 2 / (variance + measured / 18_000)))
    observables = [homer_hep.event_observables(collection(one, "Particle"), 90) for one in (ours, theirs)]
    scores = np.concatenate(
        [smeared_model.classifier.log_weights(np.column_stack(list(one.values()))) for one in observables]
    )
    assert numbers["auc"]["Classifier"] == pytest.approx(roc_auc_score(np.repeat([0, 1], 18_000), scores), abs=1e-3)

    pictures, page = list(folder.glob("*.png")), report.page.read_text()
    assert len(pictures) == 20 == page.count("data:image/png") and "http" not in page.split("base64")[0]
    text = " ".join(re.sub(r"<[^>]*>", " ", page.split("<body>")[1]).split())
    assert len(re.findall(r"Figure \d+\. \w", text)) == 20 and re.findall(r"\w*[a-z][A-Z0-9]\w*", text) == []
    assert re.findall(r"<h2 id=.*>(.*)</h2>", page)[:2] == ["Verdict", "Fragmentation function"]
    assert re.findall(r'href="#(.*?)"', page) == re.findall(r'<h2 id="(.*?)"', page)
    assert all(picture.with_suffix(".pdf").read_bytes().startswith(b"%PDF") for picture in pictures)


def test_a_browser_shows_the_whole_report(papers_report, tmp_path):
    desk, phone = laid_out(find_browser(), papers_report.page, tmp_path)
    for view in (desk, phone):
        assert view["overflow"] == 0
        assert len(view["pictures"]) == len(list(papers_report.page.parent.glob("*.png")))
        assert all(decoded > 500 and shown > 300 for decoded, shown in view["pictures"])
        assert len(view["links"]) > 4 and all(link == heading for link, heading in view["links"])
        assert all(finding["answer"] in view["text"] for finding in papers_report.numbers["verdict"])


@pytest.mark.usefixtures("unpainted")
def test_events_that_were_fitted_are_not_passed_off_as_held_out(small, shared_sample, quiet_fit, client, tmp_path):
    other = shared_sample("shower", 600, 13, histories=False)
    with pytest.warns(HomerWarning, match="not held out"):
        report = homer_hep.make_report(
            quiet_fit(small, other, model="lund"), small, other, tmp_path / "r", client=client
        )
    assert not report.numbers["heldOut"]
    assert "Few effective events" in report.page.read_text() and "not held out" in report.page.read_text()
