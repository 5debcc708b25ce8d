"""A ~ that no shell has expanded."""

from pathlib import Path

import homer_hep


def test_every_path_may_start_at_home(model, client, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.chdir(tmp_path)
    (home / "gun.cmnd").write_text((Path(homer_hep.__file__).parent / "cards/scenarios/shower.cmnd").read_text())
    (home / "t.csv").write_text("low,high,value,error\n0,1,6,0.3\n1,2,3,0.3\n")
    homer_hep.generate("~/gun.cmnd", "~/sim", events=20, seed=1, client=client)
    homer_hep.save_model(model, "~/model")
    homer_hep.compute_observables("~/sim", "~/observables", client=client)
    homer_hep.attach("~/model", "~/sim", "~/weights", client=client)
    assert {one.name for one in home.iterdir()} >= {"sim", "model", "observables", "weights"}
    assert [one.name for one in tmp_path.iterdir()] == ["home"]
    assert homer_hep.inspect("~/weights")["events"] == 20 and homer_hep.inspect("~/t.csv")["value"] == [6, 3]
    assert homer_hep.inspect("~/model")["kind"] == "model"
