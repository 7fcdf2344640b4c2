"""The package's shape: what it exports, and which way its imports run."""

import ast
import collections
import graphlib
import importlib.util
import pathlib
import re

import torch_semiriem as sr

PACKAGE = pathlib.Path(sr.__file__).parent
TESTS = pathlib.Path(__file__).parent
# From the top down, as in CONTRIBUTING.md. A module imports from its own row and the later ones.
LAYERS = [
    ["__init__", "__main__", "_compat"],
    ["cli"],
    ["graph"],
    ["minimize", "checks", "plot", "distributions"],
    ["nn"],
    ["optim"],
    ["optim._solving", "optim._stepping", "optim.status"],
    ["optim._core"],
    ["manifolds"],
    ["_geometry"],
    ["linalg"],
    ["_numerics", "_kernels"],
    ["_arguments", "_torch_internals"],
]


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imports_in(source, module):
    """The package's modules that the text of `module` imports, by absolute or relative name."""
    package = f"torch_semiriem.{module}".rpartition(".")[0]
    for node in ast.walk(ast.parse(source)):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        names = [alias.name for alias in node.names]
        if isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{base}.{name}" for name in names]
        for root, *parts in (name.split(".") for name in names):
            stems = [parts[:end] for end in range(len(parts), -1, -1)]
            found = (".".join(stem + tail) for stem in stems for tail in ([], ["__init__"]))
            if root == "torch_semiriem":
                yield next(filter(MODULES.__contains__, found))


IMPORTS = {name: set(imports_in(path.read_text("utf-8"), name)) for name, path in MODULES.items()}


def layer_of(module):
    rows = [(name, row) for row, names in enumerate(LAYERS) for name in names]
    return max(entry for entry in rows if f"{module}.".startswith(f"{entry[0]}."))


def test_every_form_of_import_is_seen():
    source = "from .. import adam\nfrom ...nn import AveragedModel\nimport torch_semiriem.linalg"
    assert list(imports_in(source, "optim._core.base")) == ["optim.adam", "nn.__init__", "linalg"]


def test_imports_run_one_way():
    for module, imported in IMPORTS.items():
        own, row = layer_of(module)
        for other, other_row in map(layer_of, imported):
            is_peer = other_row == row and (other == own or row == 0 or other == "optim.status")
            assert other_row > row or is_peer, f"{module} imports from {other}"


def test_imports_form_no_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


def test_the_optimizers_know_no_concrete_manifold():
    used = {name for module in IMPORTS if module.startswith("optim") for name in IMPORTS[module]}
    geometry = {name for name in used if name.startswith(("manifolds", "_geometry"))}
    assert geometry == {"_geometry.base", "_geometry.fast_paths", "_geometry.adapter"}


def test_the_kernels_take_nothing_from_files_that_their_cache_ignores():
    used = {name for module in IMPORTS if module.startswith("_kernels") for name in IMPORTS[module]}
    assert {name.partition(".")[0] for name in used} == {"_kernels"}


def test_the_tests_mirror_the_package():
    def folders(root, pattern):
        return {path.parent.relative_to(root).as_posix() for path in root.rglob(pattern)}

    own = folders(TESTS, "test_*.py") - {"examples", "integration", "frameworks"}
    assert own == folders(PACKAGE, "*.py")


def test_the_reference_lists_exactly_what_is_exported():
    modules = {"distributions", "graph", "linalg", "nn", "plot"}
    exported = set(sr.__all__) - modules - {"ManifoldParameter"}
    exported |= {f"{module}.{name}" for module in modules for name in getattr(sr, module).__all__}
    page = (TESTS.parent / "docs" / "api.md").read_text("utf-8")
    listed = re.findall(r"^::: torch_semiriem\.(?:minimize\.)?(\S+)", page, re.MULTILINE)
    assert set(listed) == exported


def nodes_of(kind):
    trees = (ast.parse(path.read_text("utf-8")) for path in MODULES.values())
    return [node for tree in trees for node in ast.walk(tree) if isinstance(node, kind)]


def test_no_two_classes_share_a_name():
    counts = collections.Counter(node.name.lstrip("_") for node in nodes_of(ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []
