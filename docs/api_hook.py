"""MkDocs hook: the API reference lists every public name, and the results that they return."""

import inspect
import typing
from typing import Any

import kalmanac as ka

MARKER = "<!-- api -->"
ROOMS = {"ka": ka, "ka.dynamics": ka.dynamics, "ka.nav": ka.nav}


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace(MARKER, reference()) if MARKER in markdown else markdown


def reference() -> str:
    parts, public = [], []
    for title, room in ROOMS.items():
        things = [getattr(room, name) for name in sorted(room.__all__, key=str.lower)]
        things = [thing for thing in things if not inspect.ismodule(thing)]
        parts += [f"## {title}", *map(entry, things)]
        public += things
    returned = {inspect.signature(f).return_annotation for f in public if inspect.isfunction(f)}
    returned |= {kind for union in returned for kind in typing.get_args(union)}
    returned.add(inspect.signature(ka.Estimate.signal).return_annotation)
    results = [kind for kind in returned if is_ours(kind) and kind not in public]
    parts += ["## Results", *map(entry, sorted(results, key=lambda kind: kind.__name__))]
    return "\n\n".join(parts)


def is_ours(kind: Any) -> bool:
    return inspect.isclass(kind) and kind.__module__.startswith("kalmanac.")


def entry(thing: Any) -> str:
    return f"::: {thing.__module__}.{thing.__qualname__}"
