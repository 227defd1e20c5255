"""Sphinx settings."""

import os
import re
from pathlib import Path

from sphinx_gallery.sorting import ExplicitOrder

import kronmanifold

project = "kronmanifold"
release = kronmanifold.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
default_role = "code"
html_theme = "furo"
html_show_copyright = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

# Without its data, a tutorial is shown but not run.
_needs = {
    "trade_study": "comtrade.RData",
    "file_to_answer": "gapminder.tsv",
    "trial_to_its_table": "fev.csv",
}
_folder = Path(os.environ.get("KRONMANIFOLD_DATA", "."))
_absent = [name for name, file in _needs.items() if not (_folder / file).is_file()]
_tutorials = [path.name for path in (Path(__file__).parents[1] / "tutorials").glob("*.py")]
_tutorials.sort(key=lambda name: int(name.partition("_")[0]))
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "gallery",
    "filename_pattern": "".join(f"(?<!{name})" for name in _absent) + r"\.py$",
    "within_subsection_order": ExplicitOrder(_tutorials),
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
}


def _link_to_gallery(app, page, source):
    """The pages link to the tutorials' sources, so that they work on a code host too."""
    text = source[0].replace("](../tutorials)", "](gallery/index.rst)")
    source[0] = re.sub(r"]\(\.\./tutorials/(\w+)\.py\)", r"](gallery/\1.rst)", text)


def setup(app):
    app.connect("source-read", _link_to_gallery)
