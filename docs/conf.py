"""The manual as a site: `sphinx-build -W docs site`, with the extra docs."""

project = "kqjax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.mermaid"]
html_theme = "furo"
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["mermaid"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
