"""Sphinx settings. The examples run as doctests."""

import doctest

import hdlmm

project = "hdlmm"
release = hdlmm.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
html_theme_options = {"page_width": "1200px"}
add_module_names = False
