"""From a graph to the LLVM IR of ``void kernel(i64 *slots)``.

The slots hold the first series to run, one past the last, the address of a zeroed workspace, and
then for each table its address and the doubles from one series to the next.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kalmanac.engine import blocks, callbacks, vectors
from kalmanac.engine.graph import CELL, FLAGS, SCALAR, Graph, Scope
from kalmanac.engine.native import gathering, ir_blocks, planning
from kalmanac.engine.native.ir import Function, takes_flag
from kalmanac.engine.tables import Table

FIRST, LAST, WORKSPACE, TABLES = range(4)


class Module(NamedTuple):
    """IR, and the doubles of workspace that it needs."""

    text: str
    workspace: int


def lower(graph: Graph, tables: Sequence[Table], *, lanes: int, width: int, single: bool) -> Module:
    """Write a kernel that runs `lanes` series at once, or uses vectors of `width` in blocks."""
    return _Lowering(graph, tables, lanes, width, single).module()


class _Lowering:
    def __init__(
        self, graph: Graph, tables: Sequence[Table], lanes: int, width: int, single: bool
    ) -> None:
        self.graph, self.tables, self.width = graph, tables, width
        self.nodes = planning.fused(graph)
        self.shared: dict[int, int] = {}
        if graph.whole:
            planning.narrow(self.nodes)
            planning.hasten(graph, self.nodes)
            self.shared = planning.shared(graph, self.nodes)
        self.f = Function(set(), lanes, "float" if single else "double")
        self.wide = self.f.widened(vectors.WIDTH)
        self.values: dict[int, Any] = {}
        self.offsets: dict[int, int] = {}
        self.strides: dict[int, int] = {}
        self.helpers: dict[Any, tuple[str, str]] = {}
        self.lists: dict[str, str] = {}
        self.size = self.margin = planning.margin(self.nodes)  # The first cells stay zero.
        self.bases: list[list[str]] = []
        self.waiting: list[str] = []
        self.work = ""

    def module(self) -> Module:
        f = self.f

        def slot(number: int, kind: str = "i64") -> str:
            return f.let(f"load {kind}, ptr {f.at('%slots', number)}")

        self.work, last = slot(WORKSPACE, "ptr"), slot(LAST)
        with f.loop(last, f.width, slot(FIRST)) as first:
            # Spare lanes repeat the last series, and write the same values to the same places.
            series, final = [first], f.let(f"sub i64 {last}, 1")
            for lane in range(1, f.width):
                s = f.let(f"add i64 {first}, {lane}")
                series.append(
                    f.let(f"select i1 {f.let(f'icmp slt i64 {s}, {last}')}, i64 {s}, i64 {final}")
                )
            for number, table in enumerate(self.tables):
                base, stride = slot(TABLES + 2 * number, "ptr"), slot(TABLES + 2 * number + 1)
                starts = [f.let(f"mul i64 {s}, {stride}") for s in series] if table.series else [0]
                self.bases.append([f.at(base, start) for start in starts])
            self.scope(self.graph.root, "")
        kernel = f"define void @kernel(ptr %slots) nounwind {f.text()}"
        lists = [f"{name} = private constant {items}" for items, name in self.lists.items()]
        helpers = [text for _, text in self.helpers.values()]
        parts = [*sorted(f.declarations), *lists, *helpers, kernel]
        return Module("\n".join(parts), self.size + self.margin)

    def scope(self, scope: Scope, way_out: str) -> None:
        f = self.f
        for index in scope.body:
            if index not in self.nodes:
                continue
            op, args, detail = self.nodes[index]
            if op in SCALAR:
                operands = [self.value(arg, takes_flag(op, k)) for k, arg in enumerate(args)]
                self.values[index] = f.operate(op, operands)
            elif op == "scope":
                top, end = f.name(), f.name()
                f.label(top)
                self.scope(detail, end)
                f.do(f"br label %{top if detail.repeats else end}\n{end}:")
            elif op == "proceed":
                flags, inside = self.value(args[0], True), f.name()
                flag = (
                    f.any(flags, range(f.width)) if scope.seldom else self.first_lane(flags, "i1")
                )
                odds = ', !prof !{!"branch_weights", i32 1, i32 100}' * scope.seldom
                f.do(f"br i1 {flag}, label %{inside}, label %{way_out}{odds}\n{inside}:")
            elif op in ir_blocks.WRITERS:
                (rows, columns), *rest = detail
                pointers = [self.allocate(index), *map(self.address, args)]
                # A sum down the rows waits on itself, so it takes a whole cache line at a time.
                width = blocks.PAD if op == "combine" and columns > self.width else self.width
                # Loops over the same number of vectors are one function.
                shape = (rows, columns + -columns % width)
                self.call(ir_blocks.WRITERS[op], pointers, shape, *rest, width=width)
            else:
                self.values[index] = getattr(self, "on_" + op)(index, detail, *args)

    def value(self, value: int, as_flag: bool = False) -> str:
        if value >> CELL:
            return self.f.typed(self.f.load(self.address(value)), False, as_flag)
        return self.writer(value).typed(self.values[value], self.is_flag(value), as_flag)

    def is_flag(self, value: int) -> bool:
        op, _, detail = self.nodes[value]
        return (detail if op == "vector" else op) in FLAGS or op == "any"

    def writer(self, value: int) -> Function:
        """The function, as it writes values as wide as this one."""
        op, args, detail = self.nodes[value]
        if op == "read":
            return self.writer(args[0])
        wide = op in ("vector", "splat", "shuffle", "loads") or detail == "vector"
        return self.wide if wide else self.f

    def first_lane(self, value: str, kind: str) -> str:
        f = self.f
        return value if f.width == 1 else f.let(f"extractelement {f.vector(kind)} {value}, i32 0")

    def on_const(self, index: int, number: float) -> str:
        with np.errstate(over="ignore"):
            return self.f.constant(
                float(np.float32(number)) if self.f.scalar == "float" else number
            )

    def on_variable(self, index: int, kind: blocks.Shape | str | None) -> str:
        if isinstance(kind, tuple):
            return self.allocate(index)
        return self.f.variable(self.writer(index).real)

    def on_read(self, index: int, _: None, variable: int) -> str | None:
        if variable in self.offsets:
            self.offsets[index] = self.offsets[variable]
            return None
        return self.writer(variable).load(self.values[variable])

    def on_write(self, index: int, _: None, variable: int, value: int) -> None:
        self.writer(variable).store(self.value(value), self.values[variable])

    def on_vector(self, index: int, op: str, *args: int) -> str:
        return self.wide.operate(op, [self.value(a, takes_flag(op, k)) for k, a in enumerate(args)])

    def on_splat(self, index: int, _: None, value: int) -> str:
        return self.wide.broadcast(self.value(value))

    def on_shuffle(self, index: int, lanes: tuple[int, ...], a: int, b: int) -> str:
        return self.wide.shuffled(self.value(a), self.value(b), list(lanes))

    def on_lane(self, index: int, lane: int, vector: int) -> str:
        return self.f.let(f"extractelement {self.wide.real} {self.value(vector)}, i32 {lane}")

    def on_any(self, index: int, lanes: tuple[int, ...], vector: int) -> str:
        return self.wide.any(self.value(vector, True), lanes)

    def on_loads(self, index: int, detail: tuple[int, int], row: int) -> str:
        f, (offset, count) = self.wide, detail
        part = f.let(f"load <{count} x double>, ptr {f.at(self.values[row][0], offset)}, align 8")
        return f.resized(part, count, f.width)

    def on_stores(self, index: int, detail: tuple[int, int], row: int, vector: int) -> None:
        f, (offset, count) = self.wide, detail
        part = f.resized(self.value(vector), f.width, count)
        f.do(f"store <{count} x double> {part}, ptr {f.at(self.values[row][0], offset)}, align 8")

    def on_row(self, index: int, number: int, k: int) -> list[str]:
        f = self.f
        row = f.let(f"fptosi {f.scalar} {self.first_lane(self.value(k), f.scalar)} to i64")
        return [
            f.at(base, row, math.prod(self.tables[number].shape)) for base in self.bases[number]
        ]

    def on_load(self, index: int, offset: int, row: int) -> str:
        f, pointers = self.f, self.values[row]
        kind, value = f.vector("double"), "poison"
        if len(pointers) == 1:
            value = f.splat(f.at(pointers[0], offset))
        else:
            for lane, pointer in enumerate(pointers):
                item = f.let(f"load double, ptr {f.at(pointer, offset)}")
                value = f.let(f"insertelement {kind} {value}, double {item}, i32 {lane}")
        return value if kind == f.real else f.let(f"fptrunc {kind} {value} to {f.real}")

    def on_store(self, index: int, offset: int, row: int, stored: int) -> None:
        f, value = self.f, self.value(stored)
        kind = f.vector("double")
        value = value if kind == f.real else f.let(f"fpext {f.real} {value} to {kind}")
        pointers, size = self.values[row], math.prod(self.tables[self.nodes[row].detail].shape)
        if len(pointers) > 1 and offset < size - size % f.width:
            # A row is stored in order, so neighbours can wait, and go to each series as a vector.
            self.waiting.append(value)
            if len(self.waiting) == f.width:
                for pointer, items in zip(pointers, f.transposed(self.waiting), strict=True):
                    f.do(
                        f"store {kind} {items}, ptr {f.at(pointer, offset + 1 - f.width)}, align 8"
                    )
                self.waiting = []
            return
        for lane, pointer in enumerate(pointers):
            item = value if f.width == 1 else f.let(f"extractelement {kind} {value}, i32 {lane}")
            f.do(f"store double {item}, ptr {f.at(pointer, offset)}")

    def on_call(self, index: int, count: int, row: int, when: int, *inputs: int) -> str:
        values = [self.value(value) for value in inputs]
        return callbacks.write_call(
            self.f, self.values[row][0], self.value(when, True), values, count
        )

    def on_result(self, index: int, number: int, call: int) -> str:
        f = self.f
        value = f.let(f"load double, ptr {f.at(self.values[call], number)}")
        return value if f.real == "double" else f.let(f"fptrunc double {value} to {f.real}")

    def allocate(self, index: int) -> str:
        """Unless `planning` shares it, a block has its memory to itself: zeros stay zero."""
        owner = self.shared.get(index, index)
        self.strides[index] = blocks.padded(planning.shape_of(self.nodes[index])[1])
        if owner not in self.offsets:
            self.offsets[owner] = self.size
            self.size += planning.extent(self.nodes[owner])
        self.offsets[index] = self.offsets[owner]
        return self.address(index << CELL)

    def address(self, cell: int) -> str:
        return self.f.at(self.work, self.offsets[cell >> CELL] + cell % (1 << CELL))

    def on_map(self, index: int, detail: Any, *firsts: int) -> None:
        (rows, columns), *rest = detail
        pointers = [self.allocate(index), *map(self.address, firsts)]
        self.call(ir_blocks.map_, pointers, columns + -columns % self.width, *rest, rows=rows)

    def call(
        self,
        writer: Callable[..., None],
        pointers: list[str],
        *detail: Any,
        width: int = 0,
        rows: int = 0,
    ) -> None:
        key = (writer, width, detail)
        if key not in self.helpers:
            f, name = Function(self.f.declarations, width or self.width), f"b{len(self.helpers)}"
            writer(f, *detail)
            parameters = ", ".join(f"ptr %p{k}" for k in range(len(pointers)))
            self.helpers[key] = (
                name,
                f"define internal void @{name}({parameters}, i64 %rows) nounwind {f.text()}",
            )
        arguments = ", ".join(f"ptr {pointer}" for pointer in pointers)
        self.f.do(f"call void @{self.helpers[key][0]}({arguments}, i64 {rows})")

    def on_fetch(self, index: int, detail: Any, row: int) -> None:
        shape = detail[0]
        pointers = [self.allocate(index), self.values[row][0]]
        self.call(ir_blocks.copy, pointers, shape, blocks.padded(shape[1]), shape[1], True)

    def on_put(self, index: int, detail: Any, row: int, first: int) -> None:
        shape, down = detail
        pointers = [self.values[row][0], self.address(first)]
        self.call(ir_blocks.copy, pointers, shape, shape[1], down, True)

    def on_assign(self, index: int, detail: Any, variable: int, first: int) -> None:
        shape, down = detail
        if self.offsets[variable] == self.offsets[first >> CELL]:
            return
        pointers = [self.address(variable << CELL), self.address(first)]
        self.call(ir_blocks.copy, pointers, shape, blocks.padded(shape[1]), down, False)

    def on_gather(self, index: int, detail: Any, *sources: int) -> None:
        shape, f = detail[0], self.f
        ids = blocks.gathered(detail)
        self.allocate(index)
        to, origin = blocks.cells(0, shape) + self.offsets[index], np.where(ids, -1, 0)
        for block in (source >> CELL for source in sources if source >> CELL):
            of_block = ids >> CELL == block
            origin[of_block] = ids[of_block] % (1 << CELL) + self.offsets[block]
        strides = {self.strides[planning.holder(self.nodes, s)] for s in sources if s >> CELL}
        moves, left = gathering.plan(to, origin, strides, self.width)
        for shuffle, pairs in moves:
            self.move(pairs, shuffle, self.width)
        # A scalar is stored in its first place, and copied from there to the others.
        for source in (source for source in sources if source and not source >> CELL):
            first = int(to[ids == source][0])
            f.store(self.value(source), f.at(self.work, first))
            again = (ids == source) & (to != first)
            origin[again], left[again] = first, True
        if left.any():
            self.move(origin[left] << 32 | to[left], gathering.Shuffle("straight"), 1)

    def move(self, pairs: gathering.Offsets, shuffle: gathering.Shuffle, width: int) -> None:
        items = f"[{len(pairs)} x i64] [{', '.join(f'i64 {pair}' for pair in pairs.tolist())}]"
        first = self.lists.setdefault(items, f"@moves{len(self.lists)}")
        pointers = [self.work, first, self.f.at(first, len(pairs))]
        self.call(gathering.move, pointers, *shuffle, width=width)
