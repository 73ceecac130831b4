"""Sphinx configuration. The build needs no network: formulas are plain Unicode."""

import re
from pathlib import Path

from docutils import nodes

import tensorfit

project = "tensorfit"
release = tensorfit.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build"]
# Docstrings put the names of arguments in single backticks.
default_role = "literal"
# Curled quotes would spoil option values such as "auto".
smartquotes = False

autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    # Only the files named plot_*.py belong to the gallery.
    "ignore_pattern": r"(^|[\\/])(?!plot_)[^\\/]*\.py$",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    # The pages of execution times load scripts from the network.
    "write_computation_times": False,
    "capture_repr": (),
    "image_srcset": ["2x"],
    "remove_config_comments": True,
}

html_theme = "pydata_sphinx_theme"
html_title = f"tensorfit {release}"
html_show_copyright = False
html_show_sourcelink = False
html_static_path = ["_static"]
html_css_files = ["tensorfit.css"]
html_theme_options = {"navbar_align": "left", "header_links_before_dropdown": 6}
# Only the gallery and the API have pages below them to list.
html_sidebars = {
    page.stem: [] for page in Path(__file__).parent.glob("*.rst") if page.stem != "api"
}

# An index on a one-letter symbol, as in r_μ, M_{μ+1} or (0, 1)^d.
_INDEX = re.compile(r"(?:(?<=\b[^\W\d_])|(?<=[×)]))([_^])(\{[^{}]+\}|[^\W_]\b)")


def _set_indices(app, doctree, docname):
    """Typeset the indices that Unicode has no characters for."""
    for text in list(doctree.findall(nodes.Text)):
        if not isinstance(text.parent, nodes.paragraph):
            continue
        first, *rest = _INDEX.split(text.astext())
        parts = [nodes.Text(first)]
        for sign, index, after in zip(rest[::3], rest[1::3], rest[2::3]):
            kind = nodes.subscript if sign == "_" else nodes.superscript
            parts += [kind(text=index.strip("{}")), nodes.Text(after)]
        if rest:
            text.parent.replace(text, parts)


def setup(app):
    app.connect("doctree-resolved", _set_indices)
