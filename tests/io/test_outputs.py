"""Commands that share a folder lose nothing of each other's."""

from homer_hep.io.outputs import atomic, exclusive, partial_name


def fill(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(name)


def names(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()} - {".homer-lock"}


def test_only_a_dead_runs_files_are_cleared(tmp_path):
    partial_name(tmp_path / "killed.root").touch()
    with atomic(tmp_path / "report") as partial:
        fill(partial, "first.png")
        with exclusive(tmp_path):
            fill(partial, "second.png")
    assert names(tmp_path) == {"report/first.png", "report/second.png"}


def test_replacing_an_output_keeps_what_else_is_in_its_folder(tmp_path):
    fill(tmp_path / "out", "report.json", "old.png", "notes.txt", "x.homer.root", "model/model.json")
    with atomic(tmp_path / "out") as partial:
        fill(partial, "report.json", "new.png")
    kept = {"report.json", "new.png", "notes.txt", "x.homer.root", "model/model.json"}
    assert names(tmp_path) == {f"out/{name}" for name in kept}


def test_what_a_killed_worker_left_is_gone_when_the_run_ends(tmp_path):
    with exclusive(tmp_path):
        (left := partial_name(tmp_path / "shard.root")).touch()
    assert not left.exists()
