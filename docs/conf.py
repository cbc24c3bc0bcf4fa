"""How Sphinx makes a site of these pages. `make docs` runs it."""

from importlib import metadata

from pygments.lexers.special import TextLexer
from sphinx.highlighting import lexers

project, release = "flexrelay", metadata.version("flexrelay")
html_title, html_theme, html_show_copyright = project, "furo", False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinxcontrib.mermaid"]

# index.rst takes in README.md, which is the folder's own front page.
exclude_patterns = ["README.md"]
myst_heading_anchors, myst_fence_as_directive = 3, ["mermaid"]

lexers.update(dict.fromkeys(("csv", "transcript"), TextLexer()))

# The docstrings mark code as Markdown does.
default_role = "code"
autodoc_member_order, autodoc_typehints_format = "bysource", "short"
add_module_names = False
