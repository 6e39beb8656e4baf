"""Imports run one way, between files and between folders."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import hdlmm

ROOT = Path(hdlmm.__file__).parent
LAYERS = [
    "exceptions", "_utils", "_core", "_data", "_labelled", "_concerns", "_hypotheses", "_report",
    "_saving", "_tables", "_prediction", "_many", "_averaged", "_mixedlm", "_results", "_model",
    "_glm", "_regressor",
    "genetics", "datasets",
    "plots", "__init__", "demo",
]  # fmt: skip
CORE = [
    "linalg", "settings", "columns", "random_effects", "variance_components", "design", "whitening",
    "families", "submodel", "screening", "inference", "estimators", "diagnostics", "averaging",
    "batches",
    "fit",
    "analyses",
]  # fmt: skip


def imports():
    """Yield each file with what it imports, anywhere in it: a path in the package, or a name."""
    for path in ROOT.rglob("*.py"):
        here = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((here, alias.name.split(".")[0]) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield here, node.module.split(".")[0]
            elif isinstance(node, ast.ImportFrom):
                base = (*here[: -node.level], *filter(None, (node.module or "").split(".")))
                for target in ((*base, alias.name) for alias in node.names):
                    yield here, _module(target) or _module(base)


def _module(parts):
    if ROOT.joinpath(*parts, "__init__.py").exists():
        return (*parts, "__init__")
    return parts if ROOT.joinpath(*parts).with_suffix(".py").exists() else None


INTERNAL = [(here, there) for here, there in imports() if isinstance(there, tuple)]


def test_each_layer_imports_only_those_before_it():
    assert len(INTERNAL) > 100
    assert [(a, b) for a, b in INTERNAL if LAYERS.index(b[0]) > LAYERS.index(a[0])] == []


def test_no_files_or_folders_import_each_other():
    order = TopologicalSorter()
    for here, there in INTERNAL:
        depth = next(i for i, (a, b) in enumerate(zip(here, there, strict=False), 1) if a != b)
        order.add(here[:depth], there[:depth])
    assert len(list(order.static_order())) > 50  # A cycle raises, and is named.


def test_the_core_speaks_neither_pandas_nor_patsy_and_has_one_bridge_to_statsmodels():
    outer = {"pandas", "patsy", "statsmodels", "hdlmm"}
    found = {(here[-1], name) for here, name in imports() if here[0] == "_core" and name in outer}
    assert found == {("mixedlm", "statsmodels")}


def test_the_core_lists_the_stages_and_each_imports_only_those_before_it():
    assert {path.stem for path in ROOT.glob("_core/[a-z]*")} == set(CORE)
    pairs = [(a[1], b[1]) for a, b in INTERNAL if a[0] == b[0] == "_core"]
    assert [(a, b) for a, b in pairs if CORE.index(b) > CORE.index(a)] == []
