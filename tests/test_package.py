"""The package's shape: what it exports, and which way its imports run."""

import ast
import pathlib
import re

import torch_semiriem as sr

PACKAGE = pathlib.Path(sr.__file__).parent
MAY_IMPORT = {
    "_arguments": set(),
    "linalg": set(),
    "kernels": set(),
    "manifolds": {"kernels", "linalg"},
    "optim": {"manifolds", "linalg"},
    "plot": {"manifolds"},
    "checks": {"optim", "manifolds"},
    "nn": {"optim", "manifolds"},
    "minimize": {"optim"},
}
INTERFACE = {"base", "shortcuts", "step_rule"}


def own_imports(path):
    """Each imported name of this package, as its parts after the package's name."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                root, *parts = (prefix + alias.name).split(".")
                if root == "torch_semiriem":
                    yield parts


def test_imports_run_one_way():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        used = {parts[0] for parts in own_imports(path)} - {layer, "_arguments"}
        assert used <= MAY_IMPORT[layer], path


def test_the_optimizers_know_no_concrete_manifold():
    imports = [parts for path in PACKAGE.glob("optim/*.py") for parts in own_imports(path)]
    assert {parts[1] for parts in imports if parts[0] == "manifolds"} == INTERFACE


def test_the_reference_lists_exactly_what_is_exported():
    modules = {"linalg", "nn", "plot"}
    exported = set(sr.__all__) - modules - {"ManifoldParameter"}
    exported |= {f"{module}.{name}" for module in modules for name in getattr(sr, module).__all__}
    page = (pathlib.Path(__file__).parent.parent / "docs" / "api.md").read_text("utf-8")
    listed = re.findall(r"^::: torch_semiriem\.(?:minimize\.)?(\S+)", page, re.MULTILINE)
    assert set(listed) == exported
