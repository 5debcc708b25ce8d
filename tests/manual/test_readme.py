"""The README's first example, exactly as it is written, outside the checkout."""

import json
import os
import re
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from blocks import blocks_of
from conftest import ROOT

SCRIPTS, *BLOCKS = blocks_of((ROOT / "README.md").read_text())
# The new environment borrows its dependencies from this one, in place of a download of gigabytes.
BORROWING = {"PIP_NO_DEPS": "1", "PIP_NO_INDEX": "1", "PIP_IGNORE_INSTALLED": "1", "PIP_NO_BUILD_ISOLATION": "0"}
BORROWING |= {"PYTHONPATH": str(Path(pytest.__file__).parent.parent)}
# So too the kernels that are compiled already, which numba takes only for a file of the same content.
KERNELS = f"""(cd {shlex.quote(str(ROOT))}
find homer_hep -name '*.nb[ic]' -exec cp --parents -t "$VIRTUAL_ENV"/lib/python*/site-packages {{}} +)"""


def run(blocks, source, folder):
    script = "".join(one.code for one in blocks)
    script = re.sub(r"(?m)^pip install .*", lambda line: f"{line[0]}\n{KERNELS}", script)
    script += "python -c 'import homer_hep; print(homer_hep.__file__)'"
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | BORROWING | {"HOMER": str(source), "PATH": path}
    done = subprocess.run(["bash", "-ec", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    package = Path(done.stdout.splitlines()[-1]).parent
    assert package.is_relative_to(folder / "venv")
    return package


def test_from_a_wheel_it_ends_in_a_plot_with_a_band(wheel, tmp_path):
    run(BLOCKS, wheel, tmp_path)
    assert (tmp_path / "plots" / "charged.png").stat().st_size > 10_000
    assert 0 < json.loads((tmp_path / "plots" / "plots.json").read_text())["bands"]["charged"]["typical"] < 0.2


def test_the_first_block_names_the_scripts_that_do_all_set_up():
    assert [line.split()[0] for line in SCRIPTS.code.splitlines()] == ["scripts/demo", "scripts/test"]
    assert all(os.access(ROOT / "scripts" / name, os.X_OK) for name in ("demo", "test"))


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout")
def test_a_git_url_installs_what_the_wheel_has(wheel, tmp_path):
    package = run(BLOCKS[:1], f"git+{ROOT.as_uri()}", tmp_path)
    tracked = subprocess.check_output(["git", "ls-tree", "-r", "--name-only", "HEAD"], cwd=ROOT, text=True).split()
    wanted = {name.replace("processors/", "homer_hep/examples/") for name in tracked} & {
        *zipfile.ZipFile(wheel).namelist()
    }
    assert len(wanted) > 100 and [name for name in wanted if not (package.parent / name).is_file()] == []
