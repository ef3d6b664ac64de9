"""Every public name documents its arguments and its result, and has an example that runs."""

import doctest
import enum
import functools
import inspect
import warnings

import pytest
from numpydoc.docscrape import NumpyDocString

import tdmfe_neo
import tdmfe_si
from tdmfe_si.benchmark.results import BenchmarkResults
from tdmfe_si.live.blocks import LiveBlock
from tdmfe_si.live.status import Status
from tdmfe_si.nwb.batch import Conversion
from tdmfe_si.simulation.simulate import Simulation
from tdmfe_si.views.cleaning_report import CleaningReport

# Users are handed these, although they never import them.
RESULT_CLASSES = (BenchmarkResults, CleaningReport, Conversion, LiveBlock, Simulation, Status)
# Their examples would run a whole benchmark.
MAY_SKIP_EXAMPLES = {"run_benchmark", "BenchmarkResults"}


def public_objects():
    """The public functions and classes, and the public methods that those classes define, by name."""
    exported = [getattr(package, name) for package in (tdmfe_neo, tdmfe_si) for name in package.__all__]
    owners = [each for each in (*exported, *RESULT_CLASSES) if callable(each)]
    methods = [
        member
        for owner in filter(inspect.isclass, owners)
        for name, member in vars(owner).items()
        if inspect.isfunction(member) and not name.startswith("_")
    ]
    return {each.__qualname__: each for each in (*owners, *methods)}


PUBLIC = public_objects()
for_every_name = pytest.mark.parametrize("name", sorted(PUBLIC))


@functools.cache
def sections(name):
    # `inspect.getdoc` would let a base class's docstring stand in for a missing one.
    return NumpyDocString(inspect.cleandoc(PUBLIC[name].__doc__ or ""))


def argument_names(public):
    if inspect.isclass(public) and issubclass(public, BaseException | enum.Enum):
        return []
    return [name for name in inspect.signature(public).parameters if name != "self"]


@for_every_name
def test_the_summary_is_one_line_and_a_sentence(name):
    [summary] = sections(name)["Summary"]
    assert summary.endswith(".")


@for_every_name
def test_exactly_the_arguments_are_documented_in_their_order(name):
    documented = sections(name)["Parameters"]
    assert [entry.name.lstrip("*") for entry in documented] == argument_names(PUBLIC[name])
    assert [entry.name for entry in documented if not (entry.type and entry.desc)] == []


@pytest.mark.parametrize("name", sorted(name for name in PUBLIC if inspect.isfunction(PUBLIC[name])))
def test_a_result_is_documented_if_there_is_one(name):
    has_result = inspect.signature(PUBLIC[name]).return_annotation not in (None, "None")
    documented = sections(name)["Returns"]
    assert bool(documented) == has_result
    assert all(entry.type and entry.desc for entry in documented)


@for_every_name
@pytest.mark.manual
def test_there_is_an_example_and_it_runs(name, tmp_path, monkeypatch):
    text = "\n".join(sections(name)["Examples"])
    test = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, None, 0)
    assert test.examples
    if name not in MAY_SKIP_EXAMPLES:
        assert not any(example.options.get(doctest.SKIP) for example in test.examples)

    monkeypatch.chdir(tmp_path)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    # An example may change the warning filters.
    with warnings.catch_warnings():
        outcome = runner.run(test, out=report.append)
    assert not outcome.failed, "".join(report)
