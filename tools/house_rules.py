"""The rules of the source that ruff, mypy and import-linter cannot hold. `make lint` runs this."""

import ast
import graphlib
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

MOST_FILES = 25
# Marks a line that probes somebody else's object, which has no type that mypy could check.
FOREIGN = "# foreign"
_ITSELF = ("self", "cls", "super()")
_OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields", "_make"}

Trees = dict[Path, ast.Module]


def crowded_folders(trees: Trees) -> Iterator[str]:
    for folder, count in Counter(path.parent for path in trees).items():
        if count > MOST_FILES:
            yield f"{folder}: {count} files; split it at {MOST_FILES}"


def classes_of_one_name(trees: Trees) -> Iterator[str]:
    homes = defaultdict(list)
    for path, tree in trees.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(str(path))
    yield from (f"{' and '.join(p)}: two classes {name}" for name, p in homes.items() if p[1:])


def _is_probe(node: ast.AST) -> bool:
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return False
    return (node.func.id, len(node.args)) in (("getattr", 3), ("hasattr", 2))


def probes(trees: Trees) -> Iterator[str]:
    """Once an attribute is renamed, a probe for it is always false, and nothing says so."""
    for path, tree in trees.items():
        lines = path.read_text("utf-8").splitlines()
        for node in ast.walk(tree):
            if _is_probe(node) and FOREIGN not in "".join(lines[node.lineno - 2 : node.end_lineno]):
                yield f"{path}:{node.lineno}: a probe; ask the type, or mark the line '{FOREIGN}'"


def _defined(tree: ast.Module) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr


def _used(tree: ast.Module) -> Iterator[tuple[str, int]]:
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from ((alias.name, node.lineno) for alias in node.names)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in _ITSELF:
            yield node.attr, node.lineno


def private_names(trees: Trees) -> Iterator[str]:
    own = defaultdict(set)
    for path, tree in trees.items():
        own[path.parent].update(_defined(tree))
    ours = set().union(*own.values()) - _OF_NAMED_TUPLES
    for path, tree in trees.items():
        for name, line in _used(tree):
            private = name.startswith("_") and not name.startswith("__")
            if private and name in ours and name not in own[path.parent]:
                yield f"{path}:{line}: {name} is private to another folder"


def import_circles(trees: Trees) -> Iterator[str]:
    """Imports inside functions, and those for types alone, count too."""
    names = {path: ".".join(path.with_suffix("").parts[1:]) for path in trees}
    modules, needs = set(names.values()), defaultdict(set)
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                wanted = {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
                needs[names[path]] |= wanted & modules
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        yield "an import circle: " + " -> ".join(reversed(error.args[1]))


def main() -> int:
    trees = {path: ast.parse(path.read_bytes()) for path in sorted(Path("src").rglob("*.py"))}
    rules = crowded_folders, classes_of_one_name, probes, private_names, import_circles
    broken = [fault for rule in rules for fault in rule(trees)]
    print("\n".join(broken) or f"{len(trees)} files keep the rules of the house.")
    return bool(broken)


if __name__ == "__main__":
    sys.exit(main())
