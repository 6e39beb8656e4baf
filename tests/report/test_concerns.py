import ast
from pathlib import Path

import pytest

import hdlmm
from hdlmm._concerns import CATALOGUE, ROWS, WARNED_IN_MANY, Concern, checks
from hdlmm._concerns.catalogue import Entry
from hdlmm.exceptions import InputWarning


def codes_in_source():
    """Yield the codes that are written out in a call of ``Concern``."""
    for path in Path(hdlmm.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Concern":
                code = node.args[0]
                options = [code.body, code.orelse] if isinstance(code, ast.IfExp) else [code]
                yield from (one.value for one in options if isinstance(one, ast.Constant))


def test_every_code_has_an_entry_and_every_entry_a_known_row():
    codes = set(codes_in_source())
    assert len(codes) > 50
    assert codes <= set(CATALOGUE)
    assert {entry.row for entry in CATALOGUE.values()} == {*ROWS, None}
    assert set(WARNED_IN_MANY) <= set(ROWS)


@pytest.mark.filterwarnings("ignore::hdlmm.exceptions.HDLMMWarning")
def test_one_function_and_one_entry_reach_every_report(frame, monkeypatch):
    def always(study, fit):
        yield Concern("odd", [1])

    entry = Entry(lambda c: f"{c.columns} is odd.", "Look at it.", InputWarning, "response")
    monkeypatch.setattr(checks, "_CHECKS", [*checks._CHECKS, always])
    monkeypatch.setitem(CATALOGUE, "odd", entry)
    message = "'x1' is odd. Look at it."
    model = hdlmm.hdmixedlm("y ~ x1 + x2", frame, groups="g")

    with pytest.warns(InputWarning, match=message):
        result = model.fit()
    assert f"CHECK response: {message}" in result.summary().extra_txt
    assert result.diagnostics().table.loc["response"].tolist() == [1, True, message]
    assert model.fit_many(frame[["y"]], n_jobs=1)["notes"].str.contains(message).all()
    with pytest.warns(InputWarning, match=message):
        hdlmm.hdmixedlm("y ~ x1 + x2", frame, groups="g", keep=["x1"]).scan()
