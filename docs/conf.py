"""The site: sphinx-build -W docs build/site"""

import inspect
from typing import Any

import hpcinst

project, release = "hpcinst", hpcinst.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
html_theme, html_show_copyright = "furo", False
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
exclude_patterns = ["figures"]


def _require_docstring(app: Any, what: str, name: str, item: Any, *rest: Any) -> None:
    if name.count(".") == 1 and not inspect.getdoc(item):
        raise ValueError(f"{name} is public, and has no docstring")


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _require_docstring)
