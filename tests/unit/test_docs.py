"""The examples in the README and the manual run, and print the documented output."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import pytest

import dfsurvey as dfs
from dfsurvey.analysis.options import ValidatedOptions

ROOT = Path(__file__).parents[2]
# A block of code or an interpreter session, and the block of its output if that comes next.
# A block marked `py` is expected_output but not run.
EXAMPLE_PATTERN = re.compile(
    r"^```(?:python|pycon)\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?", re.DOTALL | re.MULTILINE
)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE_PATTERN.search(page.read_text(encoding="utf-8"))
]
DOCTEST_FLAGS = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS


@pytest.mark.filterwarnings("ignore::dfsurvey.DFSurveyWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_manual_examples_print_documented_output(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, expected_output in EXAMPLE_PATTERN.findall(page.read_text(encoding="utf-8")):
        if code.startswith(">>>"):
            example = doctest.DocTestParser().get_doctest(code, {}, page.name, str(page), 0)
            example.globs = namespace
            outcome = doctest.DocTestRunner(optionflags=DOCTEST_FLAGS).run(
                example, clear_globs=False
            )
            assert not outcome.failed, capsys.readouterr().out
            continue
        exec(compile(code, page.name, "exec"), namespace)
        actual_output = capsys.readouterr().out
        if expected_output:
            assert doctest.OutputChecker().check_output(
                expected_output, actual_output, DOCTEST_FLAGS
            ), actual_output


def test_reference_page_lists_every_public_name():
    listed_names = re.findall(
        r"^::: (\S+)", (ROOT / "docs/reference.md").read_text("utf-8"), re.MULTILINE
    )
    modules = (dfs, dfs.datasets, dfs.simulation)
    public_names = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert set(listed_names) == public_names - {module.__name__ for module in modules}


def list_analysis_functions():
    """Yield the public_names functions that take a design and a method."""
    for name in dfs.__all__:
        if inspect.isfunction(function := getattr(dfs, name)):
            parameters = inspect.signature(function).parameters
            if "design" in parameters and {"method", "methods"} & set(parameters):
                yield function


@pytest.mark.parametrize("function", list(list_analysis_functions()))
def test_analysis_function_docstring_has_all_options_and_references(function):
    """If this fails for a new function, decorate it with `analysis_function`."""
    entries = re.findall(r"^(\w[\w, ]*) : ", inspect.getdoc(function), re.MULTILINE)
    documented_names = {name for entry in entries for name in entry.split(", ")}
    parameters = inspect.signature(function).parameters.values()
    assert {
        parameter.name for parameter in parameters if parameter.kind != parameter.VAR_KEYWORD
    } <= documented_names
    assert {field.name for field in dataclasses.fields(ValidatedOptions)} <= documented_names
    assert "References\n---" in inspect.getdoc(function)
