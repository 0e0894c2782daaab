"""The manual as a site. Its source is the whole repository, so the pages' own links hold."""

import re
from pathlib import Path

import sdsim

ROOT = Path(__file__).parents[2]

project, release = "sdsim", sdsim.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.mathjax", "sphinx-mathjax-offline"]
root_doc = "README"
include_patterns = ["README.md", "docs/**", "results/**"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
# So that two prices in one paragraph do not enclose a formula.
myst_dmath_allow_space = myst_dmath_allow_digits = False
highlight_language = "text"

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_default_options = {"members": True, "exclude-members": "model_config,model_post_init,kind"}
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"sdsim {release}"
html_static_path, html_css_files = ["style.css"], ["style.css"]
templates_path, html_additional_pages = ["."], {"index": "index.html"}
html_copy_source = html_show_copyright = html_use_index = html_domain_indices = False


def toctree(pages, caption=None):
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return "\n```{toctree}\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def listed(text):
    """The pages that open a table's rows or a list's items."""
    return re.findall(r"^[|-] \[[^]]+\]\(([\w/-]+)\.md\)", text, re.M)


def add_navigation(app, page, source):
    """The sidebar follows the README's list of pages, which a Git host shows as it is."""
    if page == root_doc:
        parts = source[0].partition("\n## Documentation\n")[2].split("\n### ")[1:]
        source[0] += "".join(toctree(listed(part), part.partition("\n")[0]) for part in parts)
    elif page == "results/README":
        studies = sorted(path.parent.name for path in ROOT.glob("results/*/README.md"))
        source[0] += toctree(dict.fromkeys(listed(source[0]) + [f"{s}/README" for s in studies]))
    elif page == "docs/api":
        source[0] += "\nThe [docstrings](site/docstrings.rst) give each name's details.\n"
        source[0] += toctree(["site/docstrings"])


def setup(app):
    app.connect("source-read", add_navigation)
