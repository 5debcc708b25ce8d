"""A ~ that no shell has expanded, and a home that cannot be written."""

import os
import shutil
import subprocess
import sys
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


def test_kernels_find_room_where_nothing_else_can_be_written(tmp_path):
    site, home = tmp_path / "site", tmp_path / "home"
    shutil.copytree(Path(homer_hep.__file__).parent, site / "homer_hep", ignore=shutil.ignore_patterns("__pycache__"))
    home.mkdir()
    # Without its capabilities, root is bound by permissions too.
    user = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.geteuid() == 0 else []
    code = "import numba, homer_hep.observables.cones as cones; print(cones.squared_distance(3.0, 0.0))"
    variables = {"HOME": str(home), "PYTHONPATH": str(site), "TMPDIR": str(tmp_path), "PATH": os.environ["PATH"]}
    subprocess.run(["chmod", "-R", "a-w", site, home], check=True)
    done = subprocess.run([*user, sys.executable, "-c", code], env=variables, cwd=home, capture_output=True, text=True)
    subprocess.run(["chmod", "-R", "u+w", site, home], check=True)
    assert done.stdout == "9.0\n" and any(tmp_path.glob("homer-hep-*/*/*.nbi")), done.stderr
