"""What a notebook, a terminal and a log show."""

import io
from dataclasses import replace

from rich.console import Console

import homer_hep
from homer_hep import progress


def test_a_model_and_a_sample_show_their_figures_as_text(model, small):
    page = replace(model, summary=model.summary | {"warnings": ["<script>"]})._repr_html_()
    assert f"{model.variations} eigenvariations" in page and f"χ² = {model.summary['chi2']:.1f}" in page
    assert "a = 0.68" in page and "&lt;script&gt;" in page and "<script>" not in page
    assert "(exact)" in homer_hep.Exact(a=0.3).model(model.baseline)._repr_html_()
    size = sum(path.stat().st_size for path in small.files) / 1e6
    assert ">600<" in small._repr_html_() and f">2, with {size:.1f} MB<" in small._repr_html_()


def shown(monkeypatch, terminal):
    """Four steps of 25 s each."""
    out, now = io.StringIO(), [0]
    monkeypatch.setattr(progress, "console", Console(file=out, force_terminal=terminal, width=100))
    monkeypatch.setattr(progress, "time", type("Time", (), {"monotonic": lambda: now[0]}))
    with progress.progress_bar("Work", 10) as advance:
        for now[0] in (25, 50, 75, 100):
            advance()
    return out.getvalue()


def test_a_log_gets_a_line_a_minute_with_the_time_left(monkeypatch):
    assert shown(monkeypatch, False).strip() == "Work: 3/10, 0:01:15 gone, about 0:02:55 left"


def test_a_terminal_gets_a_bar_with_the_time_left(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    text = shown(monkeypatch, True)
    assert "━" in text and "4/10, 0:01:40 gone, about 0:02:30 left" in text
