"""Sphinx settings. The examples are run by pytest."""

import triangle_glm

project = "triangle_glm"
author = "The triangle_glm developers"
release = triangle_glm.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.autosectionlabel", "numpydoc"]
autosectionlabel_prefix_document = True
autosectionlabel_maxdepth = 2
default_role = "py:obj"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_show_copyright = False
html_theme_options = {"page_width": "1080px", "description": "Claims reserves and their errors"}
