"""Sphinx configuration."""

import statsmodels_boxcoxmix

project = "statsmodels_boxcoxmix"
release = statsmodels_boxcoxmix.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
myst_heading_anchors = 3
html_theme_options = {"page_width": "1200px", "body_max_width": "none"}
