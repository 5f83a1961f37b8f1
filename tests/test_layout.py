"""The package's structure: one class to a name, and no import cycle but through the base classes."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in (ROOT / "triangle_glm").rglob("*.py")
}
# The homes of the base classes, whose convenience methods import a higher layer when called.
DELEGATING = {
    f"triangle_glm.{name}"
    for name in (
        *("triangles.triangle", "triangles.segment", "triangles.claims"),
        *("reserves.reserve", "models.base", "models.results", "review.results"),
        "review.run",
    )
}


def test_no_class_name_is_used_twice():
    nodes = (node for tree in MODULES.values() for node in ast.walk(tree))
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def imported_by(module):
    """Yield the package's modules that one imports, inside functions and for types too."""
    tree = MODULES[module]
    for node in tree.body if module in DELEGATING else ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


def test_the_only_import_cycles_are_the_base_classes_delegations():
    graph = {module: set(imported_by(module)) for module in MODULES}
    # This raises CycleError, with the modules of a cycle.
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)
