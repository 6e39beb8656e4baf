import ast
from pathlib import Path

import hdlmm._core


def test_the_core_imports_neither_pandas_nor_the_outer_layers():
    root = Path(hdlmm._core.__file__).parent
    importers = {"pandas": [], "patsy": [], "statsmodels": [], "hdlmm": []}
    for path in root.rglob("*.py"):
        depth = len(path.relative_to(root).parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom) and not 0 < node.level <= depth:
                modules = ["hdlmm" if node.level else node.module]
            for module in modules:
                importers.get(module.split(".")[0], []).append(path.name)
    assert importers == {"pandas": [], "patsy": [], "statsmodels": ["likelihood.py"], "hdlmm": []}
