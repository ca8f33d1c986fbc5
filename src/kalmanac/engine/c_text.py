"""From a routine to C99 statements, with every operation in the order that it was recorded.

A value that is used once, in its own scope, is written where it is used. Any other gets a name.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from kalmanac.engine.c_routine import Lookup, Routine
from kalmanac.engine.graph import FLAGS, SCALAR, Node, Scope, owner

INDENT = "    "
# How tightly an expression binds. Compilers warn of && beside || without brackets.
_CHOICE, _LOGIC, _COMPARISON, _SUM, _PRODUCT, _UNARY, _ATOM = range(7)
_INFIX = {
    **{"add": ("+", _SUM), "sub": ("-", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT)},
    **{"lt": ("<", _COMPARISON), "le": ("<=", _COMPARISON), "eq": ("==", _COMPARISON)},
    **{"and": ("&&", _LOGIC), "or": ("||", _LOGIC)},
}
_LONGEST_UNNAMED = 48


class OutOfRange(ArithmeticError):
    """A constant is too large for a float."""


def literal(number: float, real: str) -> str:
    """The shortest text that reads back as this number, in the type `real`."""
    if not math.isfinite(number):
        return (
            "-" if number < 0 else ""
        ) + f"({real}){'NAN' if math.isnan(number) else 'INFINITY'}"
    if real == "double":
        return repr(float(number))
    if abs(number) > float(np.finfo(np.float32).max):
        raise OutOfRange(f"{number:.3g}")
    return f"{np.float32(number)!s}f"


def initializer(numbers: Iterable[float], real: str) -> str:
    """The braces that fill an array."""
    return "{" + ", ".join(literal(number, real) for number in numbers) + "}"


class Expression(NamedTuple):
    text: str
    binds: int = _ATOM
    flag: bool = False

    def within(self, binds: int) -> str:
        return self.text if self.binds >= binds else f"({self.text})"


class Body:
    """The statements that compute a routine's outputs, and those that then store them.

    Parameters
    ----------
    places : dict
        The C spelling of each input and output, by name. An array's is indexed flat.
    real : "double" or "float"
    """

    def __init__(self, routine: Routine, places: Mapping[str, str], real: str) -> None:
        self._routine, self._graph, self._places, self._real = routine, routine.graph, places, real
        self._values = {
            value: Expression(place)
            for name, ids in routine.inputs.items()
            for value, place in self._entries(name, ids)
        }
        self._tables: dict[Lookup, str] = {}
        self._unnamed = self._used_once()
        self._optional = self._optional_stores()
        self._idle = self._never_changed()
        pokes = ((i, node) for i, node in enumerate(self._graph.nodes) if node.op == "poke")
        self._last_poke = {node.args[0]: i for i, node in pokes}
        self._count = 0
        self.lines: list[str] = []
        self._scope(self._graph.root, "")
        self._keep_what_is_overwritten()
        self.lines[:0] = [line for table in self._tables for line in self._declaration(table)]

    def result(self, name: str, *, flag: bool = False) -> str:
        """A scalar output."""
        return self._value(int(self._routine.outputs[name]), flag).text

    def stores(self, names: Iterable[str]) -> list[str]:
        """The assignments to these outputs, but for entries that stay as they were."""
        always: list[str] = []
        only_if: dict[int, list[str]] = {}
        for name in names:
            for value, place in self._entries(name, self._routine.outputs[name]):
                if value in self._optional:
                    flag, new, _ = self._graph.nodes[value].args
                    line = f"{INDENT}{place} = {self._value(new).text};"
                    only_if.setdefault(flag, []).append(line)
                elif (text := self._value(value).text) != place:
                    always.append(f"{place} = {text};")
        for flag, lines in only_if.items():
            always += [f"if ({self._value(flag, True).text}) {{", *lines, "}"]
        return always

    def _optional_stores(self) -> set[int]:
        """Outputs that are an entry of a scratch, or else what their place holds already.

        As choices, they would make a compiler keep all the old values on the stack.
        """
        routine, nodes, found = self._routine, self._graph.nodes, set()
        uses = Counter(arg for index in routine.live for arg in nodes[index].args)
        uses.update(v for ids in routine.outputs.values() for v in ids.ravel().tolist())
        for name in routine.outputs.keys() & routine.inputs.keys():
            new, old = routine.outputs[name].ravel(), routine.inputs[name].ravel()
            for value, own in zip(new.tolist(), old.tolist(), strict=False):
                op, args, _ = nodes[value]
                if op == "select" and uses[value] == 1 and args[2] == own:
                    named = uses[args[0]] > 1 and nodes[args[0]].op in FLAGS
                    found |= {value} if named and nodes[args[1]].op == "peek" else set()
        return found

    def _entries(self, name: str, ids: np.ndarray) -> list[tuple[int, str]]:
        place = self._places.get(name, name)
        return [
            (v, f"{place}[{i}]" if ids.ndim else place) for i, v in enumerate(ids.ravel().tolist())
        ]

    def _used_once(self) -> set[int]:
        nodes, homes = self._graph.nodes, self._graph.homes
        uses = Counter(
            v for ids in self._routine.outputs.values() for v in 2 * ids.ravel().tolist()
        )
        for index in self._routine.live:
            for arg in nodes[index].args:
                uses[arg] += 1 if homes[owner(arg)] is homes[index] else 2
        return {value for value, count in uses.items() if count == 1}

    def _never_changed(self) -> set[int]:
        """The variables that a loop or a branch carries through, and writes back as they were."""
        nodes = self._graph.nodes
        writes = (node.args for node in nodes if node.op == "write")
        return {own for own, value in writes if nodes[owner(value)] == Node("read", (own,))}

    def _keep_what_is_overwritten(self) -> None:
        """An input that only moves to another place is copied before anything is stored."""
        outputs = self._routine.outputs
        stored = [pair for name, ids in outputs.items() for pair in self._entries(name, ids)]
        changed = {place for value, place in stored if self._value(value).text != place}
        for value, _ in stored:
            if self._value(value).text in changed:
                self._name(value, "")

    def _fresh(self, letter: str) -> str:
        self._count += 1
        return f"{letter}{self._count}"

    def _name(self, index: int, indent: str) -> None:
        text, _, flag = self._values[index]
        name = self._fresh("c" if flag else "t")
        self.lines.append(f"{indent}const {'int' if flag else self._real} {name} = {text};")
        self._values[index] = Expression(name, _ATOM, flag)

    def _scope(self, scope: Scope, indent: str) -> None:
        for index in scope.body:
            op, args, detail = self._graph.nodes[index]
            if index not in self._routine.live or self._handled(index, indent):
                continue
            if op in SCALAR:
                self._values[index] = self._operation(op, args)
                long = len(self._values[index].text) > _LONGEST_UNNAMED
                if (long or index not in self._unnamed) and index not in self._optional:
                    self._name(index, indent)
            elif op == "lookup":
                table = self._tables.setdefault(detail[0], f"table{len(self._tables)}")
                row = self._value(args[0]).within(_ATOM)
                self._values[index] = Expression(f"{table}[(long){row}][{detail[1]}]")
            elif op == "read":
                self._values[index] = self._values[args[0]]
                # Inside a scope, some variables are set while others have still to read them.
                if args[0] not in self._idle and scope is not self._graph.homes[args[0]]:
                    self._name(index, indent)
            elif op == "write":
                self._write(args[0], args[1], indent)
            elif op == "proceed":
                self.lines.append(
                    f"{indent}if (!{self._value(args[0], True).within(_UNARY)}) break;"
                )
            else:
                assert op == "scope", op
                self.lines.append(indent + ("for (;;) {" if detail.repeats else "do {"))
                self._scope(detail, indent + INDENT)
                self.lines.append(indent + ("}" if detail.repeats else "} while (0);"))

    def _handled(self, index: int, indent: str) -> bool:
        """Write a node that is about memory, and say whether it was one."""
        op, args, detail = self._graph.nodes[index]
        if op == "scratch":
            self._values[index] = Expression(name := self._fresh("m"))
            self.lines.append(f"{indent}{self._real} {name}[{detail[0]}][{detail[1]}];")
        elif op in ("peek", "poke"):
            place = f"{self._values[args[0]].text}[{self._index(args[1])}][{self._index(args[2])}]"
            if op == "poke":
                self.lines.append(f"{indent}{place} = {self._value(args[3]).text};")
            else:
                self._values[index] = Expression(place)
                final = self._graph.homes[index] is self._graph.root
                if not (final and index > self._last_poke[args[0]]):
                    self._name(index, indent)
        return op in ("const", "input", "variable", "scratch", "peek", "poke")

    def _index(self, value: int) -> str:
        if value in self._graph.constants:
            return str(int(self._graph.constants[value]))
        return f"(int){self._value(value).within(_ATOM)}"

    def _write(self, variable: int, value: int, indent: str) -> None:
        """The first write declares a variable. One that never changes is only a name."""
        first, text = variable not in self._values, self._value(value).text
        if variable in self._idle:
            if first:
                self._values[variable] = self._value(value)
                if self._values[variable].binds < _UNARY:
                    self._name(variable, indent)
        elif first:
            self._values[variable] = Expression(self._fresh("v"))
            self.lines.append(f"{indent}{self._real} {self._values[variable].text} = {text};")
        else:
            self.lines.append(f"{indent}{self._values[variable].text} = {text};")

    def _value(self, value: int, flag: bool = False) -> Expression:
        if value in self._graph.constants:
            number = float(self._graph.constants[value])
            text = str(int(number != 0)) if flag else literal(number, self._real)
            return Expression(text, _UNARY if text[0] in "-(" else _ATOM, flag)
        found, zero = self._values[value], literal(0.0, self._real)
        if found.flag == flag:
            return found
        if flag:
            return Expression(f"{found.within(_SUM)} != {zero}", _COMPARISON, True)
        return Expression(f"{found.within(_LOGIC)} ? {literal(1.0, self._real)} : {zero}", _CHOICE)

    def _operation(self, op: str, args: tuple[int, ...]) -> Expression:
        if op in _INFIX:
            sign, binds = _INFIX[op]
            a, b = (self._value(arg, binds == _LOGIC) for arg in args)
            # Brackets on the right keep the order of a sum or a product.
            left = a.within(binds + (op in FLAGS))
            return Expression(f"{left} {sign} {b.within(binds + 1)}", binds, op in FLAGS)
        if op == "select":
            test, yes, no = (self._value(v, k == 0).within(_LOGIC) for k, v in enumerate(args))
            return Expression(f"{test} ? {yes} : {no}", _CHOICE)
        if op in ("neg", "not"):
            operand = self._value(args[0], op == "not").within(_ATOM)
            return Expression(("!" if op == "not" else "-") + operand, _UNARY, op == "not")
        operands = ", ".join(self._value(arg).text for arg in args)
        return Expression(f"{op}{'f' * (self._real == 'float')}({operands})")

    def _declaration(self, table: Lookup) -> list[str]:
        count, width = table.rows.shape
        rows = [f"{INDENT}{initializer(row, self._real)}," for row in table.rows]
        return [
            f"static const {self._real} {self._tables[table]}[{count}][{width}] = {{",
            *rows,
            "};",
        ]
