"""Nests of tuples, named tuples and dicts, with values at their leaves."""

from collections.abc import Callable, Hashable
from typing import Any


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply a function to the matching leaves of some trees. None is an empty branch."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {key: tree_map(function, tree[key], *(o[key] for o in others)) for key in tree}
    if isinstance(tree, tuple):
        if others:
            items = [tree_map(function, *group) for group in zip(tree, *others, strict=True)]
        else:
            items = [item if item is None else tree_map(function, item) for item in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else tuple(items)  # foreign
    return function(tree, *others)


def leaves(tree: Any) -> list[Any]:
    """The leaves, in the order that `tree_map` visits them."""
    found: list[Any] = []
    tree_map(found.append, tree)
    return found


def outline(describe: Callable[[Any], Hashable], tree: Any) -> Hashable:
    """A key that is equal for trees of the same structure whose leaves are described alike."""
    if isinstance(tree, tuple):
        return (type(tree), *[outline(describe, item) for item in tree])
    if isinstance(tree, dict):
        return (*tree, *[outline(describe, item) for item in tree.values()])
    return None if tree is None else describe(tree)
