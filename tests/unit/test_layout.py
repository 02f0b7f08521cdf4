"""Imports point down the layers, heavy libraries load lazily, and every error has a code."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from assertions import raises_error

import dfsurvey as dfs
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.errors import import_optional

PACKAGE_DIRECTORY = Path(dfs.__file__).parent
LAYERS = [
    "codes", "errors", "limits", "r_spellings", "numerics", "io", "formula", "variance", "design",
    "weighting", "equations", "estimators", "diagnostics", "analysis", "results", "statistics",
    "integration", "reporting", "datasets", "simulation",
]  # fmt: skip
ARRAY_ONLY_LAYERS = {"numerics", "variance", "equations", "estimators", "diagnostics"}


def get_module_name(path):
    parts = path.relative_to(PACKAGE_DIRECTORY.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


TREES = {
    get_module_name(path): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE_DIRECTORY.rglob("*.py")
}


def list_imports(node, eager_only=False):
    """Yield the dotted names imported below `node`, or only those that load with the module."""
    is_type_checking = isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test)
    if eager_only and (is_type_checking or getattr(node, "is_lazy", False)):
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    else:
        for child in ast.iter_child_nodes(node):
            yield from list_imports(child, eager_only)


def list_nodes():
    return [(module, node) for module, tree in TREES.items() for node in ast.walk(tree)]


def test_layers_cover_every_module():
    assert {module.split(".")[1] for module in TREES if "." in module} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_layer_imports_only_lower_layers(layer):
    trees = [tree for module, tree in TREES.items() if module.split(".")[1:2] == [layer]]
    imported = [name.split(".") for tree in trees for name in list_imports(tree)]
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    assert not [name for name in imported if name[0] == "dfsurvey" and name[1] not in allowed]
    if layer in ARRAY_ONLY_LAYERS:
        assert "pandas" not in {name[0] for name in imported}


def test_modules_have_no_import_cycle():
    dependencies = {
        module: {
            name if name in TREES else name.rpartition(".")[0]
            for name in list_imports(tree, eager_only=True)
        }
        for module, tree in TREES.items()
    }
    assert "dfsurvey.analysis.solve" in dependencies["dfsurvey.analysis.run"]
    TopologicalSorter(dependencies).prepare()  # Raises CycleError, which names the cycle.


def test_every_raised_error_has_a_code():
    uncoded = [
        (module, node.lineno)
        for module, node in list_nodes()
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", None) in ("DFSurveyError", "NeedsArgumentError")
        and not any(keyword.arg == "code" for keyword in node.keywords)
    ]
    assert not uncoded


@pytest.mark.parametrize("codes", [ErrorCode, FindingCode])
def test_every_code_is_used(codes):
    used = {
        node.attr
        for _, node in list_nodes()
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == codes.__name__
    }
    assert used == set(codes.__members__)


def test_public_tests_import_only_public_modules():
    public_modules = {"dfsurvey", "dfsurvey.datasets", "dfsurvey.simulation"}
    paths = list((Path(__file__).parents[1] / "public").rglob("*.py"))
    private_imports = [
        (path.name, name)
        for path in paths
        for name in list_imports(ast.parse(path.read_text("utf-8")))
        if name.startswith("dfsurvey.") and name.rpartition(".")[0] not in public_modules
    ]
    assert paths and not private_imports


def test_import_loads_no_heavy_library():
    code = "import sys, dfsurvey; print(*sys.modules)"
    process = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"statsmodels", "patsy", "matplotlib", "sklearn", "dask", "joblib"}
    heavy |= {"scipy.stats", "scipy.special", "scipy.optimize"}
    assert not heavy & set(process.stdout.split())


@pytest.mark.parametrize("package", [dfs, dfs.datasets, dfs.simulation])
def test_dir_lists_only_public_names(package):
    assert {name for name in dir(package) if not name.startswith("_")} == set(package.__all__)


def test_import_optional_missing_extra_names_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with raises_error("missing_dependency", mentions='pip install ".[plot]"'):
        import_optional("matplotlib.pyplot", "plot", "Plotting")
