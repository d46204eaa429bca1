"""Traced kernels for the CPU: LLVM's language, with vectors, and machine code cached on disk."""

import contextlib
import ctypes
import functools
import hashlib
import os
import struct
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from hpcinst.parallel import cache
from hpcinst.parallel.tracing import (
    Code,
    Flattened,
    Index,
    Kernel,
    Kind,
    Memory,
    Value,
    signature_of,
)

_INSTRUCTIONS = {"+": "add", "-": "sub", "*": "mul", "/": "div"}
_INTEGER, _DOUBLE = struct.Struct("q").pack, struct.Struct("d").pack
_FLAGS = "contract nsz arcp"  # None of these hides an overflow.


class Llvm(Code):
    """An entry point reads its parameters from one table. A subroutine takes them one by one."""

    def __init__(self, real: type, width: int, entry: bool) -> None:
        super().__init__(real, width)
        scalar = "double" if real is np.float64 else "float"
        self._types = "i64", "i64", scalar, f"<{width} x {scalar}>"
        self._entry, self._declared = entry, {"declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"}
        self._parameters: list[str] = []
        self._foreseen: set[str] = set()
        self.subroutines: dict[str, None] = {}  # Each after those that it calls.

    def loop(self, start: Index, stop: Index, step: int = 1) -> Iterator[Value]:
        """The body is written once, and runs for each number of the range."""
        first, end = (self.convert(limit, Kind.INDEX).name for limit in (start, stop))
        n = self.new_name()
        for depth in self.nested():
            self.add(
                f"br label %{n}.before\n{n}.before:\nbr label %{n}.test\n{n}.test:",
                f"%{n} = phi i64 [{first}, %{n}.before], [%{n}.next, %{n}.step]",
                f"%{n}.more = icmp slt i64 %{n}, {end}",
                f"br i1 %{n}.more, label %{n}.body, label %{n}.end\n{n}.body:",
            )
            yield Value(self, f"%{n}", Kind.INDEX, depth)
            self.add(
                f"br label %{n}.step\n{n}.step:\n%{n}.next = add nsw i64 %{n}, {step}",
                f"br label %{n}.test\n{n}.end:",
            )

    def cases(self, value: Value, options: Iterable[int]) -> Iterator[int]:
        """The body is written for each option, and runs for the one that the value equals."""
        for option in options:
            n = self.new_name()
            for _ in self.nested():
                self.add(f"%{n} = icmp eq i64 {value.name}, {option}")
                self.add(f"br i1 %{n}, label %{n}.then, label %{n}.end\n{n}.then:")
                yield option
                self.add(f"br label %{n}.end\n{n}.end:")

    def opaque(self, memory: Memory) -> Memory:
        """The same array, which the compiler cannot tell. It then keeps the order of the work on
        either side, and holds no counter for each address in a loop. Both spare registers."""
        text = f'call ptr asm sideeffect "", "=r,0"(ptr {memory.pointer.name})'
        return Memory(self.define(Kind.INDEX, text), memory.kind)

    def lanes(self, index: Index) -> Value:
        value = self.convert(index, Kind.INDEX)
        return Value(self, value.name, Kind.LANES, value.depth)

    def shifted(self, memory: Memory, index: Index | tuple[Index, ...]) -> Memory:
        """The flat array that starts at this entry."""
        return Memory(self._address(memory, memory.offset(index)), memory.kind)

    def shuffle(self, left: Value, right: Value, picks: Iterable[int]) -> Value:
        """Entries of two vectors, counted through both."""
        kind, mask = self._types[Kind.VECTOR], ", ".join(f"i32 {pick}" for pick in picks)
        text = (
            f"shufflevector {kind} {left.name}, {kind} {right.name}, <{self.width} x i32> <{mask}>"
        )
        return self.define(Kind.VECTOR, text, (left, right))

    def prefetch(self, memory: Memory, index: Index) -> None:
        """Into the second-level cache. The index may lie outside the array."""
        address = self._address(memory, memory.offset(index)).name
        self.add(f"call void @llvm.prefetch.p0(ptr {address}, i32 0, i32 2, i32 1)")

    def call(self, routine: Kernel, *arguments: Memory | Value | int) -> None:
        """A subroutine is compiled once for all callers. It takes flat arrays and indices."""
        kinds = tuple((Memory, a.kind, 1) if isinstance(a, Memory) else int for a in arguments)
        names = _linked(routine, kinds, self.real, self.width, False)
        self.subroutines |= dict.fromkeys(names)
        given = [
            f"ptr {a.pointer.name}" if isinstance(a, Memory) else f"i64 {getattr(a, 'name', a)}"
            for a in arguments
        ]
        self._declared.add(f"declare void @{names[-1]}({', '.join(g[:3] for g in given)})")
        self.add(f"call void @{names[-1]}({', '.join(given)})")

    def text(self) -> str:
        parameters = "ptr %table" if self._entry else ", ".join(self._parameters)
        head = [*sorted(self._declared), f"define void @SELF({parameters}) nounwind {{"]
        return "\n".join([*head, self.body, "ret void\n}"])

    def variable(self) -> str:
        return f"%{self.new_name()}"

    def parameter(self, kind: Kind, pointer: bool = False) -> Value:
        held = "ptr" if pointer else "i64" if kind == Kind.INDEX else "double"
        value, position = Value(self, self.variable(), kind), len(self._parameters)
        self._parameters.append(f"{held} {value.name}")
        if self._entry:
            self.add(f"{value.name}.at = getelementptr i64, ptr %table, i64 {position}")
            self.add(f"{value.name} = load {held}, ptr {value.name}.at, align 1")
        if held == "double" != self._types[Kind.REAL]:
            return self.define(kind, f"fptrunc double {value.name} to float")
        return value

    def broadcast(self, value: Value) -> Value:
        scalar, vector = self._types[Kind.REAL :]
        text = f"insertelement {vector} poison, {scalar} {value.name}, i32 0"
        first = self.define(Kind.VECTOR, text, (value,))
        return self.shuffle(first, first, [0] * self.width)

    def literal(self, number: float, kind: Kind) -> str:
        if kind < Kind.REAL:
            return str(number)
        bits = f"0x{struct.pack('>d', number).hex()}"
        return bits if kind == Kind.REAL else f"splat ({self._types[Kind.REAL]} {bits})"

    def assignment(self, value: Value, expression: str) -> str:
        return f"{value.name} = {expression}"

    def operation(self, operator: str, kind: Kind, left: Value, right: Value) -> str:
        name = _INSTRUCTIONS[operator]
        name = f"{name} nsw" if kind < Kind.REAL else f"f{name} {_FLAGS}"
        return f"{name} {self._types[kind]} {left.name}, {right.name}"

    def load(self, memory: Memory, offset: Value, kind: Kind) -> str:
        self._look_ahead(memory, offset)
        return f"load {self._types[kind]}, ptr {self._address(memory, offset).name}, align 4"

    def store(self, memory: Memory, offset: Value, value: Value) -> str:
        self._look_ahead(memory, offset)
        address = self._address(memory, offset).name
        return f"store {self._types[value.kind]} {value.name}, ptr {address}, align 4"

    def _look_ahead(self, memory: Memory, offset: Value) -> None:
        """A field is read across its slots, in more streams than the processor can foresee."""
        if len(memory.strides) == 4 and offset.kind == Kind.LANES:
            address = self._address(memory, offset)
            if address.name not in self._foreseen:
                self._foreseen.add(address.name)
                self.prefetch(Memory(address, memory.kind), memory.strides[1])

    def _address(self, memory: Memory, offset: Value) -> Value:
        entry = self._types[memory.kind]
        text = f"getelementptr {entry}, ptr {memory.pointer.name}, i64 {offset.name}"
        return self.define(Kind.INDEX, text, (memory.pointer, offset))


def bind(routine: Kernel, real: type, width: int, arguments: tuple[Any, ...]) -> Callable[[], None]:
    """A call of `routine(code, *arguments)` in machine code, which can be repeated."""
    leaves: list[Any] = []
    function = _function(routine, signature_of(arguments, leaves, real), real, width)
    call = functools.partial(function, _table(leaves))
    vars(call)["arguments"] = arguments  # The table holds only the addresses of their arrays.
    return call


def flattened(argument: Any, real: type) -> Flattened:
    leaves: list[Any] = []
    _, signature = signature_of((argument,), leaves, real)
    return Flattened(signature, _table(leaves), argument)


def _table(leaves: list[Any]) -> bytes:
    table = b""
    for leaf in leaves:
        if (kind := type(leaf)) is not bytes:
            number = leaf.ctypes.data if kind is np.ndarray else leaf
            leaf = _DOUBLE(number) if kind is float else _INTEGER(number)
        table += leaf
    return table


@functools.cache
def processor() -> tuple[str, str]:
    """Its name and features. HPCINST_CPU=generic gives code for any of its kind."""
    if chosen := os.environ.get("HPCINST_CPU"):
        return chosen, ""
    with contextlib.suppress(RuntimeError):
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    return llvm.get_host_cpu_name(), ""


@functools.cache
def _function(routine: Kernel, signature: tuple[Hashable, ...], real: type, width: int) -> Any:
    name = _linked(routine, signature[1:], real, width, True)[-1]
    return ctypes.CFUNCTYPE(None, ctypes.c_char_p)(_engine().get_function_address(name))


@functools.cache
def _linked(
    routine: Kernel, signature: tuple[Hashable, ...], real: type, width: int, entry: bool
) -> list[str]:
    """The names of a routine's subroutines and then its own, which the engine now has."""
    machine = llvm.get_process_triple(), processor(), llvm.llvm_version_info
    note = cache.Note(routine, signature, real, width, entry, machine)
    if (names := note.read().split()) and all(_link(n, cache.saved(f"{n}.o")) for n in names):
        return names
    code = Llvm(real, width, entry)
    routine(code, *map(code.stand_in, signature))
    text = code.text()
    # The name is the text's hash, so a change of the sources compiles only what it has changed.
    digest = hashlib.sha256(f"{text} {machine}".encode())
    name = f"{routine.__name__.strip('_')}_{digest.hexdigest()[:20]}"
    _link(name, cache.remembered(f"{name}.o", lambda: _compile(text.replace("SELF", name))))
    note.write(" ".join(names := [*code.subroutines, name]))
    return names


def _link(name: str, machine_code: bytes) -> bool:
    engine = _engine()
    if machine_code and not engine.get_function_address(name):
        engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
        engine.finalize_object()
    return bool(machine_code)


def _compile(text: str) -> bytes:
    """Tracing has done the work of LLVM's first passes, which would take most of the time."""
    module, machine = llvm.parse_assembly(text), _machine()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return bytes(machine.emit_object(module))


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(*processor(), 2, relocation, "jitdefault", jit=True)


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
