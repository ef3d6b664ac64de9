"""Write the API reference, with a page for each public name, and link the names wherever the site mentions them."""

import inspect
import pkgutil
import re

from docutils import nodes
from generated_pages import GENERATED, ROOT, heading, write_page
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.errors import ExtensionError
from sphinx.util.nodes import make_refnode

# The public names, by job. A name in RESULTS is listed beside the function that gives it.
JOBS = {
    "Open a recording": "open_recording read_events find_triggers from_mne to_mne",
    "Remove artifacts": """remove_stim_artifacts find_stim_pulses remove_motion_artifacts blank_spans
        fill_masked_samples""",
    "Check a cleaning": "assess_cleaning CleaningReport plot_cleaning",
    "Look up flags and pulses": "Flag get_flags get_spans get_saturation_mask get_stim_times",
    "Archive as NWB": "write_nwb convert_folder Conversion restore_tdmfe",
    "Work live": "run_live LiveBlock Status LiveCleaner",
    "Load and decode the chip's files": """read_tdmfe reconstruct_arl decode_delta attenuate_artifacts correct_droop
        undo_servo_steps estimate_calibration join_bands TdmfeIO TdmfeRawIO""",
    "Filter as the papers do": "host_highpass host_bandpass host_notch host_fir_suppression",
    "Import and write codes": "import_capture TdmfeWriter ChipConfig DeviceConfig Stream",
    "Simulate": """simulate simulate_scenario Simulation generate_lfp Stimulator ContinuousStimulator Electrodes Evoked
        Spikes Motion Mains Tone""",
    "Model a front-end": "get_front_end FrontEnd Circuit",
    "Compare methods": "run_benchmark BenchmarkResults",
    "Errors and the version": "TdmfeError DamagedFileError TdmfeWarning __version__",
}
# The classes that users are handed but never import, and the private modules that define them.
RESULTS = {
    "BenchmarkResults": "tdmfe_si.benchmark.results",
    "CleaningReport": "tdmfe_si.views.cleaning_report",
    "Conversion": "tdmfe_si.nwb.batch",
    "LiveBlock": "tdmfe_si.live.blocks",
    "Simulation": "tdmfe_si.simulation.simulate",
    "Status": "tdmfe_si.live.status",
}

_INTRODUCTION = """\
This reference has a page for each public name, grouped by job. Most names belong to ``tdmfe_si``, which works with
SpikeInterface recordings and which the examples import as ``ts``. Those of ``tdmfe_neo`` read and write the chip's
files with neo alone. A name without a package is a class that a function hands to you, so you never import it.

"""
_INTERFACE = re.findall(
    r"^tdmfe_(?:si|neo)\.[\w.]+", (ROOT / "tests/data/interface.txt").read_text(encoding="utf-8"), re.MULTILINE
)
_PUBLIC = [name for name in _INTERFACE if name.count(".") == 1]
# The page of each bare name. tdmfe_si sorts last, so it has the page of a name that both packages offer.
_PAGES = {name.split(".")[1]: name for name in sorted(_PUBLIC)} | {name: name for name in RESULTS}
# Alone, these words may also mean a command or a column.
_AMBIGUOUS = {"simulate", "__version__"}
# numpydoc sets an argument's type as a classifier, and that of a result without a name as a term.
_TYPE_NODES = nodes.classifier | nodes.term
_MENTION = re.compile(r"(?P<package>ts\.|tdmfe_si\.|tdmfe_neo\.)?(?P<name>\w+)(\(.*\))?")


def _load(page: str) -> object:
    return pkgutil.resolve_name(f"{RESULTS[page]}:{page}" if page in RESULTS else page.replace(".", ":"))


def _summary(page: str) -> str:
    if page.endswith("__version__"):
        return "The version of tdmfe, as a string."
    return " ".join((inspect.getdoc(_load(page)) or "").split("\n\n")[0].split())


def _members(page: str) -> list[str]:
    """The members that are promised. Those inherited from neo or SpikeInterface are in those projects' manuals."""
    if page in RESULTS:
        members = vars(_load(page)).items()
        return [name for name, member in members if inspect.isfunction(member) and not name.startswith("_")]
    return [name.split(".")[2] for name in _INTERFACE if name.startswith(f"{page}.")]


def _describe(page: str) -> str:
    package, _, name = page.rpartition(".")
    # One name needs no table of contents, and its examples need the width.
    text = ":html_theme.sidebar_secondary.remove:\n\n" + heading(name.replace("__", r"\_\_"))
    text += f".. currentmodule:: {package or RESULTS[name]}\n\n"
    if name == "__version__":
        return text + f".. data:: {name}\n\n   {_summary(page)}\n"
    if _PAGES[name] != page:
        return f":orphan:\n{text}.. class:: {name}\n\n   This is the same class as :class:`{_PAGES[name]}`.\n"
    described = _load(page)
    if not inspect.isclass(described):
        return text + f".. autofunction:: {name}\n"
    text += f".. auto{'exception' if issubclass(described, Exception) else 'class'}:: {name}\n"
    if members := _members(page):
        text += f"   :members: {', '.join(members)}\n"
    # An entry in the index would show the private module.
    return text + ("   :no-index:\n" if page in RESULTS else "")


def _list_job(job: str, pages: list[str]) -> str:
    rows = "".join(f"   * - :doc:`{page} <{page}>`\n     - {_summary(page)}\n" for page in pages)
    entries = "".join(f"   {page}\n" for page in pages)
    table = f".. list-table::\n   :class: api-names\n\n{rows}\n"
    return heading(job, "-") + table + f".. toctree::\n   :hidden:\n   :caption: {job}\n\n{entries}\n"


def _write_reference(app: Sphinx) -> None:
    if misplaced := set(_PAGES) ^ set(" ".join(JOBS.values()).split()):
        raise ExtensionError(f"JOBS in {__file__} and tests/data/interface.txt differ in {sorted(misplaced)}.")
    jobs = "".join(_list_job(job, [_PAGES[name] for name in names.split()]) for job, names in JOBS.items())
    written = {write_page("api/index.rst", heading("API reference") + _INTRODUCTION + jobs)}
    written |= {write_page(f"api/{page}.rst", _describe(page)) for page in [*_PUBLIC, *RESULTS]}
    for outdated in set((GENERATED / "api").iterdir()) - written:
        outdated.unlink()


def _hide_private_modules(app: Sphinx, doctree: nodes.document) -> None:
    """Show a returned class by its name alone, without its module or the arguments that make one."""
    for signature in doctree.findall(addnodes.desc_signature):
        if signature.get("fullname") in RESULTS:
            hidden = (addnodes.desc_addname, addnodes.desc_parameterlist)
            signature[:] = [part for part in signature if not isinstance(part, hidden)]
            # To a user who never makes one, the constructor's parameters are attributes.
            title = signature.parent.next_node(nodes.field_name)
            if title is not None and title.astext() == "Parameters":
                title[:] = [nodes.Text("Attributes")]


def _can_be_link(node: nodes.Node) -> bool:
    while node := node.parent:
        if isinstance(node, nodes.reference | nodes.title | addnodes.desc_signature):
            return False
    return True


def _link_mentions(app: Sphinx, doctree: nodes.document, docname: str) -> None:
    """Link each public name that is set as code, or is given as a type, to its page."""
    for node in list(doctree.findall(lambda node: isinstance(node, nodes.literal | _TYPE_NODES))):
        mention = _MENTION.fullmatch(node.astext())
        if not mention or mention["name"] not in _PAGES or mention[0] in _AMBIGUOUS or not _can_be_link(node):
            continue
        target = f"generated/api/{_PAGES[mention['name']]}"
        # A type that is set as code is linked as code.
        if target == docname or node.next_node(nodes.literal):
            continue
        if isinstance(node, _TYPE_NODES):
            node[:] = [make_refnode(app.builder, docname, target, None, nodes.Text(node.astext()))]
        else:
            node.parent.replace(node, make_refnode(app.builder, docname, target, None, node.deepcopy()))


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", _write_reference)
    app.connect("doctree-read", _hide_private_modules)
    app.connect("doctree-resolved", _link_mentions)
    return {"parallel_read_safe": True}
