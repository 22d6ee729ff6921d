"""The manual as a site: sphinx-build -W docs site."""

project = "agelogit"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False
autodoc_default_options = {"exclude-members": "set_fit_request, set_score_request"}
