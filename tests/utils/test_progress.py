import sys

import pytest

from hdlmm._utils import progress as _progress

from ..studies import arrays


@pytest.mark.parametrize("with_tqdm", [True, False])
def test_a_bar_appears_when_asked_for(with_tqdm, monkeypatch, capsys):
    if not with_tqdm:
        monkeypatch.setitem(sys.modules, "tqdm", None)
    arrays().model().fit(estimator="lasso", reml=True, progress=True)
    shown = capsys.readouterr().err
    assert all(
        f"{step}: 100%" in shown for step in ("Screening", "Optimisers", "Lasso regressions")
    )


@pytest.mark.parametrize(
    ("place", "progress", "shown"),
    [
        ("terminal", None, True),
        ("notebook", None, True),
        ("log", None, False),
        ("terminal", False, False),
    ],
)
def test_slow_steps_show_a_bar_only_where_someone_watches(
    place, progress, shown, monkeypatch, capsys
):
    monkeypatch.setattr(_progress, "_PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", None)
    arrays().model().fit(progress=progress)
    assert ("Bias allowances" in capsys.readouterr().err) == shown
