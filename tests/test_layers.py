"""The table in docs/architecture.md, as a test."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]
CORE = {"simd", "numerics", "modes", "cell", "steady", "tissue", "solvers", "filtering"}
SUPPORT = {"errors", "version", "runtime", "validation", "reporting"}  # any folder may use these
MAY_IMPORT = {
    "simd": set(),
    "numerics": set(),
    "modes": {"numerics"},
    "cell": {"numerics", "modes"},
    "tissue": {"numerics", "modes"},
    "steady": {"simd", "numerics", "modes", "cell"},
    "solvers": {"numerics", "modes", "tissue"},
    **dict.fromkeys(("filtering", "sweeping", "nonlinear", "io"), CORE),
    **dict.fromkeys(("fitting", "bifurcation"), CORE | {"nonlinear"}),
    "screening": {*CORE, "sweeping"},
    "plot": {*CORE, "bifurcation", "screening"},
    "explorer": {"io", "plot"},
    "cli": {"io", "plot", "explorer"},
}


def imports():
    """For each module of the package, the others that it imports, late imports included."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "jaxfilter").rglob("*.py")
    }
    found = {module: set() for module in paths}
    for module, path in paths.items():
        tree = ast.parse(path.read_text("utf-8"))
        if folder(module) in ("cli", "explorer"):  # they may name what public calls return
            tree.body = [n for n in tree.body if not ast.unparse(n).startswith("if TYPE_CHECKING")]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                found[module] |= {alias.name for alias in node.names} & paths.keys()
            elif isinstance(node, ast.ImportFrom) and node.module in paths:
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                found[module] |= {name if name in paths else node.module for name in names}
    return found


def folder(module):
    return [*module.split("."), ""][1]


def test_imports_run_one_way():
    for module, used in imports().items():
        layer = folder(module)
        if layer not in ("", "__main__"):
            reached = set(map(folder, used)) & MAY_IMPORT.keys()
            assert reached <= {layer, *MAY_IMPORT.get(layer, ())}, module


def test_every_folder_has_its_place_in_the_table():
    assert set(map(folder, imports())) == {"", "__main__", *SUPPORT, *MAY_IMPORT}


def test_only_the_front_ends_import_the_top_package():
    assert {folder(module) for module, used in imports().items() if "jaxfilter" in used} == {
        "cli",
        "explorer",
    }


def test_there_is_no_import_circle():
    order = list(graphlib.TopologicalSorter(imports()).static_order())
    assert order.index("jaxfilter.modes.dynamics") < order.index("jaxfilter.filtering.filter")
