"""Writing LLVM IR as text: one function, and scalar operations on any vector width."""

import copy
import itertools
import math
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_INFIX = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = {"fabs", "sqrt", "floor", "rint", "copysign", "pow", "exp", "log", "sin", "cos"}


class Function:
    """The text of a function whose values are `width` reals side by side."""

    def __init__(self, declarations: set[str], width: int = 1, scalar: str = "double") -> None:
        self.declarations, self.width, self.scalar = declarations, width, scalar
        self.real, self.flag = self.vector(scalar), self.vector("i1")
        self._entry: list[str] = []
        self._lines: list[str] = []
        self._names = itertools.count(1)

    def widened(self, width: int) -> "Function":
        """The same text, for writing values of another width."""
        twin = copy.copy(self)
        twin.width = width
        twin.real, twin.flag = twin.vector(self.scalar), twin.vector("i1")
        return twin

    def vector(self, kind: str) -> str:
        """The type of `width` values of one kind."""
        return kind if self.width == 1 else f"<{self.width} x {kind}>"

    def text(self) -> str:
        """The body."""
        return "\n".join(["{", *self._entry, *self._lines, "ret void", "}"])

    def name(self) -> str:
        """A fresh name for a value or a label."""
        return f"v{next(self._names)}"

    def do(self, instruction: str) -> None:
        """Add an instruction that has no result."""
        self._lines.append(instruction)

    def let(self, instruction: str) -> str:
        """Add an instruction, and name its result."""
        name = "%" + self.name()
        self._lines.append(f"{name} = {instruction}")
        return name

    def variable(self, kind: str) -> str:
        """A place that LLVM will turn into a register."""
        name = "%" + self.name()
        self._entry.append(f"{name} = alloca {kind}")
        return name

    def label(self, name: str) -> None:
        """Fall through into a new basic block."""
        self.do(f"br label %{name}\n{name}:")

    @contextmanager
    def loop(self, stop: int | str, step: int = 1, start: int | str = 0) -> Iterator[str]:
        """Repeat, at least once, with an i64 counter."""
        if isinstance(stop, int) and isinstance(start, int) and start + step >= stop:
            yield str(start)
            return
        counter, top, end = self.variable("i64"), self.name(), self.name()
        self.do(f"store i64 {start}, ptr {counter}")
        self.label(top)
        index = self.let(f"load i64, ptr {counter}")
        yield index
        following = self.let(f"add nsw i64 {index}, {step}")
        self.do(f"store i64 {following}, ptr {counter}")
        more = self.let(f"icmp slt i64 {following}, {stop}")
        self.do(f"br i1 {more}, label %{top}, label %{end}\n{end}:")

    def at(self, pointer: str, index: int | str, stride: int = 1) -> str:
        """The address `index` times `stride` doubles further on."""
        if isinstance(index, int):
            index, stride = index * stride, 1
        if not stride or str(index) == "0":
            return pointer
        if stride < 0:
            index, stride = self.let(f"sub i64 0, {index}"), -stride
        return self.let(f"getelementptr [{stride} x double], ptr {pointer}, i64 {index}")

    def shifted(self, index: int | str, by: int) -> int | str:
        """An i64 plus a number."""
        return index + by if isinstance(index, int) else self.let(f"add nsw i64 {index}, {by}")

    def extreme(self, kind: str, first: int | str, *others: int | str) -> int | str:
        """The "min" or "max" of some i64."""
        for other in others:
            self.declarations.add(f"declare i64 @llvm.s{kind}.i64(i64, i64)")
            first = self.let(f"call i64 @llvm.s{kind}.i64(i64 {first}, i64 {other})")
        return first

    def load(self, pointer: str) -> str:
        """`width` neighbouring reals."""
        return self.let(f"load {self.real}, ptr {pointer}, align 8")

    def store(self, value: str, pointer: str) -> None:
        """Write `width` neighbouring reals."""
        self.do(f"store {self.real} {value}, ptr {pointer}, align 8")

    def splat(self, pointer: str) -> str:
        """One double from memory, in every lane."""
        return self.broadcast(self.let(f"load double, ptr {pointer}"))

    def broadcast(self, value: str) -> str:
        """One double, in every lane."""
        if self.width == 1:
            return value
        kind = self.vector("double")
        first = self.let(f"insertelement {kind} poison, double {value}, i32 0")
        mask = f"{self.vector('i32')} zeroinitializer"
        return self.let(f"shufflevector {kind} {first}, {kind} poison, {mask}")

    def shuffled(self, a: str, b: str, lanes: list[int]) -> str:
        """Lanes picked from two vectors; those of `b` are numbered after those of `a`."""
        mask = f"{self.vector('i32')} <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        kind = self.vector("double")
        return self.let(f"shufflevector {kind} {a}, {kind} {b}, {mask}")

    def resized(self, value: str, size: int, wanted: int) -> str:
        """A vector of `size` doubles, cut short or filled up with its last one."""
        lanes = ", ".join(f"i32 {min(lane, size - 1)}" for lane in range(wanted))
        kind = f"<{size} x double>"
        return self.let(f"shufflevector {kind} {value}, {kind} poison, <{wanted} x i32> <{lanes}>")

    def any(self, flags: str, lanes: Iterable[int]) -> str:
        """Whether a flag is set in any of these lanes."""
        if self.width == 1:
            return flags
        kind, mask = f"i{self.width}", sum(1 << lane for lane in lanes)
        bits = self.let(f"and {kind} {self.let(f'bitcast {self.flag} {flags} to {kind}')}, {mask}")
        return self.let(f"icmp ne {kind} {bits}, 0")

    def transposed(self, rows: list[str]) -> list[str]:
        """The columns of `width` vectors of doubles: swap the corners of blocks of 1, 2, 4..."""
        lanes = range(self.width)
        for bit in (1 << k for k in range(self.width.bit_length() - 1)):
            low = [self.width + (j ^ bit) if j & bit else j for j in lanes]
            high = [self.width + j if j & bit else j ^ bit for j in lanes]
            pairs = [(rows[i & ~bit], rows[i | bit], high if i & bit else low) for i in lanes]
            rows = [self.shuffled(*pair) for pair in pairs]
        return rows

    def constant(self, number: float) -> str:
        """A literal, in every lane."""
        bits = "0x" + struct.pack(">d", number).hex()
        return bits if self.width == 1 else f"splat ({self.scalar} {bits})"

    def typed(self, value: str, is_flag: bool, as_flag: bool) -> str:
        """A value as a flag, set if it is other than zero, or as a real, 0 or 1 for a flag."""
        if is_flag == as_flag:
            return value
        if as_flag:
            return self.let(f"fcmp une {self.real} {value}, zeroinitializer")
        return self.operate("select", [value, self.constant(1.0), self.constant(0.0)])

    def operate(self, op: str, args: list[str]) -> str:
        """One operation of the graph; `takes_flag` says which of its arguments are flags."""
        real, flag, a, b = self.real, self.flag, args[0], args[-1]
        if op in _INFIX:  # Fusing is allowed. Reordering is not: the robust forms depend on it.
            return self.let(f"{_INFIX[op]} contract {real} {a}, {b}")
        if op in _COMPARISONS:
            return self.let(f"fcmp {_COMPARISONS[op]} {real} {a}, {b}")
        if op in ("and", "or"):
            return self.let(f"{op} {flag} {a}, {b}")
        if op == "not":
            return self.let(f"icmp eq {flag} {a}, zeroinitializer")
        if op == "neg":
            return self.let(f"fneg contract {real} {a}")
        if op == "select":
            return self.let(f"select {flag} {a}, {real} {args[1]}, {real} {b}")
        single = self.scalar == "float"
        if op == "log" and self.width > 1 and not single:
            return _log(self, a)
        name = op + "f" * single
        if op in _INTRINSICS:
            name = f"llvm.{op}.{f'v{self.width}' * (self.width > 1)}f{32 if single else 64}"
        kinds = ", ".join([real] * len(args))
        self.declarations.add(f"declare {real} @{name}({kinds}) nounwind memory(none)")
        return self.let(f"call {real} @{name}({', '.join(f'{real} {arg}' for arg in args)})")


def _log(f: Function, x: str) -> str:
    """The logarithm in every lane at once; libm takes one at a time, and half of a filter's step.

    With x = m 2^e and m within √2 of 1, log m = 2 atanh s, where s = (m - 1) / (m + 1).
    """
    whole = f.vector("i64")

    def do(op: str, *args: str | float) -> str:
        return f.operate(op, [a if isinstance(a, str) else f.constant(a) for a in args])

    def real(bits: str) -> str:
        return f.let(f"bitcast {whole} {bits} to {f.real}")

    def bitwise(op: str, bits: str, number: int) -> str:
        return f.let(f"{op} {whole} {bits}, splat (i64 {number})")

    one, root, big = (struct.unpack("q", struct.pack("d", v))[0] for v in (1, 0.5**0.5, 2**52))
    tiny = do("lt", x, 2.0**-1022)
    normal = do("select", tiny, do("mul", x, 2.0**54), x)
    bits = bitwise("add", f.let(f"bitcast {f.real} {normal} to {whole}"), one - root)
    m = real(bitwise("add", bitwise("and", bits, 2**52 - 1), root))
    biased = real(bitwise("or", bitwise("lshr", bits, 52), big))
    e = do("sub", biased, do("select", tiny, 2.0**52 + 1023 + 54, 2.0**52 + 1023))
    s = do("div", do("sub", m, 1), do("add", m, 1))
    # Pairs of terms, then pairs of those (Estrin), which takes half as long as Horner's rule.
    power, terms = do("mul", s, s), [f.constant(2 / k) for k in range(1, 22, 2)]
    first, *terms = terms
    square = power
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [do("add", do("mul", b, power), a) for a, b in pairs] + terms[len(terms) // 2 * 2 :]
        power = do("mul", power, power)
    series = do("add", do("mul", terms[0], square), first)
    result = do("add", do("mul", e, math.log(2)), do("mul", s, series))
    beyond = do("select", do("eq", x, 0), -math.inf, do("select", do("lt", x, 0), math.nan, x))
    return do("select", do("and", do("lt", 0, x), do("lt", x, math.inf)), result, beyond)


def takes_flag(op: str, position: int) -> bool:
    """Whether this argument of an operation is a flag, not a real."""
    return op in ("and", "or", "not") or (op == "select" and position == 0)
