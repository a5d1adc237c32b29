"""The rules of docs/architecture.md, checked on every import, those inside functions included."""

import ast
import graphlib

from tests.support import ROOT

LAYERS = [
    {"base"},
    {"display", "storage"},
    {"compiler"},
    {"designs", "samples"},
    {"fits"},
    {"allocation"},
    {"policies", "problems"},
    {"loop"},
    {"tables"},
    {"selection"},
    {"studies"},
    {"command"},
]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in ROOT.glob("ocbag_jax/**/*.py")
}


def imports(tree):
    """The package's own modules that are imported, each with the name taken from it."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names if alias.name in TREES)
        elif isinstance(node, ast.ImportFrom) and node.module in TREES:
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield (submodule, "") if submodule in TREES else (node.module, alias.name)


def folder_of(module):
    return [*module.split("."), "", ""][2]


def test_no_imports_form_a_circle():
    graph = {module: {found for found, _ in imports(tree)} for module, tree in TREES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(TREES)


def test_a_folder_imports_only_from_lower_layers():
    depth = {folder: rank for rank, layer in enumerate(LAYERS) for folder in layer}
    for module, tree in TREES.items():
        # The command is a user of the library, so it may import the public modules too.
        if (own := folder_of(module)) not in ("", "command"):
            for folder in {folder_of(found) for found, _ in imports(tree)} - {own}:
                assert depth[folder] < depth[own], (module, folder)


def test_only_the_benchmark_and_the_compiler_checks_import_private_code():
    for path in [
        *ROOT.glob("experiments/**/*.py"),
        *ROOT.glob("examples/*.py"),
        *ROOT.glob("notebooks/*.ipynb"),
    ]:
        assert "ocbag_jax._src" not in path.read_text() or path.parent.name in (
            "benchmark",
            "accelerators",
        ), path


def test_a_name_with_an_underscore_stays_in_its_module():
    allowed = {"_asdict", "_exit", "_fields", "_replace"}  # of named tuples, and os._exit
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {getattr(node.target, "id", "") for node in nodes if isinstance(node, ast.AnnAssign)}
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        used = {node.attr for node in attributes} - own | {name for _, name in imports(tree)}
        private = {name for name in used if name.startswith("_") and not name.endswith("__")}
        assert private <= allowed, module
