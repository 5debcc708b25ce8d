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


def test_what_a_killed_worker_left_is_gone_when_the_run_ends(tmp_path):
    with exclusive(tmp_path):
        (left := partial_name(tmp_path / "shard.root")).touch()
    assert not left.exists()
