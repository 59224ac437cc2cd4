"""Sphinx builds the site from the README and docs/, as they read in the repository: make docs"""

import re
import shutil
from importlib import metadata
from pathlib import Path

project, release = "torch-hsde", metadata.version("torch-hsde")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["README.md", "CHANGELOG.md", "docs/**.md", "docs/**.rst"]
html_theme, html_title, html_show_copyright = "furo", project, False
myst_heading_anchors, default_role = 3, "code"
autodoc_typehints, autodoc_inherit_docstrings, autodoc_member_order = "none", False, "bysource"
autodoc_default_options = {"members": True}
napoleon_use_ivar, strip_signature_backslash = True, True  # the latter keeps the _ of model_


def add_navigation(app, name: str, source: list[str]) -> None:
    """The pages that these sections of the README link to become the two parts of the sidebar."""
    if name == root_doc:
        for heading, caption in ("Your question", "Questions"), ("Reference", "Reference"):
            section = source[0].partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
            pages = "\n".join(re.findall(r"\]\(([^)]+)\.\w+\)", section))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{pages}\n```\n"


def add_index(app, error) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def skip_fields(app, what, name, member, skip, options):
    """A named tuple's fields are described by its docstring."""
    return True if (getattr(member, "__doc__", None) or "").startswith("Alias for field") else None


def setup(app) -> None:
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
    app.connect("autodoc-skip-member", skip_fields)
