"""List the public surface, one promise to a line: python tests/surface.py."""

import inspect
import types

import typer.main

import kalmanac as ka
from kalmanac.cli.app import build

# Results have a name so that they can be looked up. Only the package makes them.
NEVER_CALLED = {"Estimate", "Attitude", "Navigation", "Block"}


def call(name, function):
    """What a caller may count on: names, the places of positional arguments, and defaults."""
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, p in enumerate(given):
        default = "" if p.default is p.empty else f"={p.default!r}"
        yield f"{name}({p.name}{default})" + f" at {place}" * (p.kind != p.KEYWORD_ONLY)
        if p.kind == p.VAR_KEYWORD:  # No caller can tell how many arguments stand before **options.
            yield from (f"{name}({p.name}) at {earlier}" for earlier in range(place))


def members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("kalmanac.")]
    names = {n for base in ours for n in (*vars(base), *inspect.get_annotations(base))}
    for member in sorted(n for n in names if not n.startswith("_")):
        yield f"{name}.{member}"
        if inspect.isroutine(method := getattr(kind, member, None)) and callable(method):
            yield from call(f"{name}.{member}", method)


def promises():
    for prefix, room in {"ka": ka, "ka.dynamics": ka.dynamics, "ka.nav": ka.nav}.items():
        for short in sorted(room.__all__):
            name, thing = f"{prefix}.{short}", getattr(room, short)
            yield name
            if inspect.isfunction(thing):
                yield from call(name, thing)
                result = inspect.signature(thing).return_annotation
                if isinstance(result, types.UnionType):  # The usual result comes first.
                    result = result.__args__[0]
                if inspect.isclass(result) and getattr(room, result.__name__, None) is not result:
                    yield from members(f"{name}()", result)
            elif inspect.isclass(thing) and not issubclass(thing, Exception):
                yield from () if short in NEVER_CALLED else call(name, thing)
                yield from members(name, thing)
    for name, command in typer.main.get_command(build()).commands.items():
        for p in command.params:
            flags = [*p.opts, *p.secondary_opts] if p.param_type_name == "option" else []
            yield from (f"kalmanac {name} {flag}" for flag in flags)


if __name__ == "__main__":
    print(*promises(), sep="\n")
