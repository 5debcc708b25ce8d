"""No writer replaces an input or a user's own file, and each replaces its earlier output on request."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import pythia8mc
import uproot
from records import Z_POLE, pythia_records, write_hepmc

import homer_hep as hh
from homer_hep.errors import HomerError
from homer_hep.io.replacing import FolderKind
from homer_hep.report.page import Content, Section, figures_in, write_page
from homer_hep.study import demo_study, write_demo_study

STORED = Path(__file__).parents[1] / "fixtures" / "format-3"
MINE = b"a year of work\n"


@pytest.fixture(scope="module")
def given(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("given")
    events = [write_hepmc(folder / f"{seed}.hepmc3", pythia_records(Z_POLE, 30, seed)) for seed in (1, 2)]
    hh.process("hadron_counts", events[0], folder / "counts.root", client=client)
    return SimpleNamespace(events=events[0], others=events[1], counts=folder / "counts.root", on={"client": client})


def record(path, **options):
    with hh.HistoryRecorder(pythia8mc.Pythia("", False), path, **options):
        pass


def attach(given, out, source=None, **options):
    options |= {"generated_with": "monash", "write_hepmc": True, **given.on}
    return hh.attach("exact:a=0.6", source or given.events, out, **options)


# The output's name, a call that writes it, and a file in it that a user's own may take the place of.
WRITERS = {
    "process": ("h.root", lambda g, out, **o: hh.process("hadron_counts", g.events, out, **g.on, **o), ""),
    "plot": ("plots", lambda g, out, **o: hh.plot_histograms(g.counts, out, **o), "plots.json"),
    "model": ("model", lambda g, out, **o: hh.save_model(hh.load_model(STORED / "direct"), out, **o), "model.json"),
    "card": ("m.cmnd", lambda g, out, **o: hh.export("exact:a=0.6", out, **o), ""),
    "corrections": ("w.json.gz", lambda g, out, **o: hh.export("lep-sld-fz", out, format="correctionlib", **o), ""),
    "plugin": ("lib.so", lambda g, out, **o: hh.build_plugin(out, **o), ""),
    "recorder": ("r.root", lambda g, out, **o: record(out, **o), ""),
    "demo": ("demo", lambda g, out, **o: write_demo_study(demo_study("direct", 1000, "auto"), out), "demo.toml"),
    "generate": (
        "sample",
        lambda g, out, **o: hh.generate("qq", out, events=5 + len(o), seed=1, **g.on, **o),
        "seed1-00000.root",
    ),
    "recover": (
        "sample",
        lambda g, out, **o: hh.recover(g.events, out, generated_with="monash", decayed=bool(o), **g.on, **o),
        "1-00000.root",
    ),
    "observables": (
        "friends",
        lambda g, out, **o: hh.compute_observables(STORED / "sample", out, **g.on, **o),
        "seed9-00000.observables.root",
    ),
    "friend": ("weights", attach, "1.homer.root"),
    "copy": ("weights", attach, "1.hepmc3"),
}


@pytest.mark.filterwarnings("ignore::homer_hep.errors.HomerWarning")
@pytest.mark.parametrize("writer", WRITERS)
def test_only_an_earlier_output_is_replaced(writer, given, tmp_path, unpainted, request):
    name, write, inner = WRITERS[writer]
    if writer == "plugin":
        request.getfixturevalue("plugin")
    write(given, out := tmp_path / name)
    beside = [(out if inner else tmp_path) / f"mine.{ending}" for ending in ("png", "pdf", "json", "npz")]
    for path in beside:
        path.write_bytes(MINE)
    write(given, out, overwrite=True)
    assert (out / inner).stat().st_size
    (out / inner).write_bytes(MINE)
    with pytest.raises(HomerError, match=name):
        write(given, out, overwrite=True)
    assert {path.read_bytes() for path in (out / inner, *beside)} == {MINE}


@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_an_input_is_known_by_any_name(link, given, tmp_path):
    link(tmp_path / given.events.name, given.events)
    with pytest.raises(HomerError, match="one of the inputs"):
        hh.process("hadron_counts", given.events, tmp_path / given.events.name, overwrite=True, **given.on)
    with pytest.raises(HomerError, match="one of the inputs"):
        attach(given, tmp_path, overwrite=True)


def test_a_study_does_not_generate_over_its_own_input(given, tmp_path):
    made = hh.generate("shower", tmp_path / "data", events=5, seed=1, **given.on)
    before = made.files[0].read_bytes()
    text = 'output = "."\n[sim]\npath = "data"\n[data]\ncard = "shower"\nevents = 5\nseed = 2\n'
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(HomerError, match="one of the inputs"):
        hh.run_study(tmp_path / "study.toml", overwrite=True, **given.on)
    assert made.files[0].read_bytes() == before


def test_another_kind_of_output_is_not_replaced(given, tmp_path):
    shard = shutil.copy(STORED / "sample" / "seed9-00000.root", tmp_path)
    for write in (WRITERS["process"][1], WRITERS["recorder"][1]):
        with pytest.raises(HomerError, match="not an output of this kind"):
            write(given, shard, overwrite=True)


def test_a_cut_friend_is_replaced_and_a_users_tree_is_not(given, tmp_path):
    attach(given, tmp_path)
    friend = tmp_path / "1.homer.root"
    friend.write_bytes(friend.read_bytes()[:-100])
    assert attach(given, tmp_path, overwrite=True).reused == 0
    with uproot.recreate(friend) as file:
        file.mktree("Homer", {"mine": "f8"})
    with pytest.raises(HomerError, match="not an output of this kind"):
        attach(given, tmp_path, overwrite=True)


@pytest.mark.parametrize("has_note", [True, False])
def test_a_copy_is_known_by_its_input(has_note, given, tmp_path):
    other = shutil.copy(given.others, tmp_path / given.events.name)
    [copy] = attach(given, tmp_path / "w").hepmc
    before = copy.read_bytes()

    def again(*source, **options):
        if not has_note:
            copy.with_name(f".{copy.name}.homer.json").unlink(missing_ok=True)
        attach(given, copy.parent, *source, **options)
        return copy.read_bytes()

    with pytest.raises(HomerError, match="made from another input"):
        again(other)
    assert again() == before != again(other, overwrite=True)


def test_plots_that_list_only_their_figures_are_replaced(given, tmp_path, unpainted):
    first, *_ = hh.plot_histograms(given.counts, tmp_path)
    numbers = json.loads((tmp_path / "plots.json").read_text())
    del numbers["files"]
    (tmp_path / "plots.json").write_text(json.dumps(numbers | {"figures": [*numbers["figures"], "gone"]}))
    (tmp_path / "gone.pdf").write_bytes(MINE)
    hh.plot_histograms(given.counts, tmp_path, overwrite=True)
    assert not (tmp_path / "gone.pdf").exists()
    (tmp_path / "plots.json").write_text(json.dumps(numbers | {"figures": numbers["figures"][1:]}))
    first.write_bytes(MINE)
    with pytest.raises(HomerError, match=f"{first.name} exists"):
        hh.plot_histograms(given.counts, tmp_path, overwrite=True)


def test_a_page_tells_its_figures_from_others(tmp_path):
    for name in ("shown", "mine"):
        (tmp_path / f"{name}.png").write_text(name)
    (section := Section("Title")).add_figure("shown", "A caption.")
    write_page(Content({"verdict": []}, [], [section]), tmp_path, "page.html")
    assert figures_in(tmp_path / "page.html") == ["shown"]


def test_a_resumed_folder_loses_only_its_own_files(tmp_path):
    kind = FolderKind("scan", "scan.json", lambda *_: ["point/ours"])
    kind.claim(tmp_path, {"kind": "scan", "request": 1}, ["point/*"], overwrite=False)
    (tmp_path / "point").mkdir()
    for name in ("point/ours", "point/mine", "notes"):
        (tmp_path / name).write_bytes(MINE)
    kind.claim(tmp_path, {"kind": "scan", "request": 1}, ["point/*"], overwrite=False)
    with pytest.raises(HomerError, match="point/mine"):
        kind.claim(tmp_path, {"kind": "scan", "request": 2}, ["point/*"], overwrite=True)
    (tmp_path / "point/mine").unlink()
    kind.claim(tmp_path, {"kind": "scan", "request": 2}, ["point/*"], overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"scan.json", "notes"}
