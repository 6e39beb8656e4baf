"""Sphinx settings. The examples run as doctests."""

import doctest
import os
from pathlib import Path

import hdlmm

project = "hdlmm"
release = hdlmm.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False  # Otherwise parameters that share a description each repeat it.
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
html_theme_options = {"page_width": "1200px"}
add_module_names = False

# The worked analyses read the published files from there, and are skipped without them.
_shared = Path(os.environ.get("HDLMM_SHARED", Path(__file__).parents[2] / "shared")).resolve()
_data = Path(os.environ.setdefault("HDLMM_DATA", str(_shared / "data" / "upstream")))
_has_data = all((_data / name).exists() for name in ("mice.RData", "riboflavin.RData"))
doctest_global_setup = f"NO_DATA = {not _has_data}"
