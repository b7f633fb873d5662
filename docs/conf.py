"""Sphinx settings: ``sphinx-build -W docs docs/_build``."""

import sys
from pathlib import Path

from pykoopctl import __version__

sys.path.append(str(Path(__file__).parent))

project = "pykoopctl"
copyright = "2026, the pykoopctl developers"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "api_page"]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "signature"
autodoc_member_order = "bysource"
autodoc_class_signature = "separated"
autodoc_default_options = {"exclude-members": "__init__, __new__"}
# Types in docstrings are prose with array shapes, not links.
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
