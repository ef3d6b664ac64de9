"""The settings of the manual's site. CONTRIBUTING.md gives the command that builds it."""

import sys
from pathlib import Path

from sphinx_gallery.sorting import ExplicitOrder

from tdmfe_neo import __version__

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "tdmfe"
author = "The tdmfe developers"
copyright = author
version = release = __version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
    "api_reference",
    "command_reference",
    "github_pages",
    "offline",
]
exclude_patterns = ["_extensions", "_static"]
default_role = "code"
# Typographic dashes would spoil the flags that help texts mention.
smartquotes = False

myst_heading_anchors = 4
myst_enable_extensions = ["html_image"]

# The docstrings give each argument's type in words, and the annotations would show private names.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autosummary_generate = False
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
add_module_names = True
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "generated/tutorials",
    # Every tutorial is run but one: neuroconv needs an environment of its own.
    "filename_pattern": r"[\\/](?!with_neuroconv)\w+\.py$",
    "within_subsection_order": ExplicitOrder(
        [
            "clean_real_dbs.py",
            "keep_evoked_response.py",
            "spikes_under_stimulation.py",
            "capture_to_nwb.py",
            "compare_my_method.py",
            "live_beta_power.py",
            "load_into_spikeinterface.py",
            "with_neuroconv.py",
            "*",
        ]
    ),
    "download_all_examples": False,
    "remove_config_comments": True,
    "write_computation_times": False,
}

html_theme = "pydata_sphinx_theme"
html_title = "tdmfe"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_sourcelink = False
html_sidebars = {"index": []}
html_theme_options = {
    "header_links_before_dropdown": 6,
    "navbar_align": "left",
    "secondary_sidebar_items": ["page-toc"],
    "footer_start": ["copyright"],
    "footer_end": [],
}
