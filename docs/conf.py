"""Sphinx settings. The examples are run by pytest, and the notebooks by notebooks/run.py."""

import shutil
from pathlib import Path

import triangle_glm

project = "triangle_glm"
author = "The triangle_glm developers"
release = triangle_glm.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosectionlabel",
    "numpydoc",
    "matplotlib.sphinxext.plot_directive",
    "myst_nb",
    "sphinx-mathjax-offline",
]
autosectionlabel_prefix_document = True
autosectionlabel_maxdepth = 2
default_role = "py:obj"
# The hooks are on the page for authors of models, and the rest serve the package's own modules.
_NOT_FOR_USERS = """
    estimate expected standardized project sampler describe linearize gradient panels own_checks
    future_cells one_year_view check_reasonableness bootstrap_methods predictive refits_quickly
    builds_on_latest covers_unexpired needs_segment needs_portfolio
    amounts analytic distribution_name matched means moments replace scaled baseline booking
"""
autodoc_default_options = {
    "members": True,
    "member-order": "bysource",
    "exclude-members": ", ".join(_NOT_FOR_USERS.split()),
}
autodoc_typehints = "none"
numpydoc_show_class_members = False

plot_formats = [("png", 110)]
plot_include_source = True
plot_html_show_source_link = plot_html_show_formats = False
plot_pre_code = "import numpy as np, pandas as pd, triangle_glm as tg"

nb_execution_mode = "off"
myst_enable_extensions = ["dollarmath"]

html_theme = "furo"
html_title = "triangle_glm"
html_show_copyright = False

# Sphinx reads only what lies under this folder.
_HERE = Path(__file__).parent
shutil.rmtree(_HERE / "notebooks", ignore_errors=True)
shutil.copytree(
    _HERE.parent / "notebooks", _HERE / "notebooks", ignore=shutil.ignore_patterns("*.py", "[._]*")
)
