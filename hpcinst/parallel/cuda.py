"""Traced kernels for the GPU, as CUDA source. Each thread takes one index."""

import functools
from collections.abc import Hashable

import numpy as np

from hpcinst.parallel.tracing import Code, Kernel, Kind, Memory, Value

THREADS_PER_BLOCK = 128


class Cuda(Code):
    def __init__(self, real: type) -> None:
        super().__init__(real, 1)
        self._scalar = "double" if real is np.float64 else "float"
        self.parameters: list[str] = []

    def parameter(self, kind: Kind, pointer: bool = False) -> Value:
        value = Value(self, self.variable(), kind)
        self.parameters.append(f"{self._type(kind)}{'*' * pointer} {value.name}")
        return value

    def literal(self, number: float, kind: Kind) -> str:
        return f"({number}LL)" if kind < Kind.REAL else f"{self._scalar}({number!r})"

    def assignment(self, value: Value, expression: str) -> str:
        return f"const {self._type(value.kind)} {value.name} = {expression};"

    def operation(self, operator: str, kind: Kind, left: Value, right: Value) -> str:
        return f"{left.name} {operator} {right.name}"

    def load(self, memory: Memory, offset: Value, kind: Kind) -> str:
        return f"{memory.pointer.name}[{offset.name}]"

    def store(self, memory: Memory, offset: Value, value: Value) -> str:
        return f"{memory.pointer.name}[{offset.name}] = {value.name};"

    def _type(self, kind: Kind) -> str:
        return "long long" if kind < Kind.REAL else self._scalar


@functools.cache
def source_of(kernel: Kernel, signature: tuple[Hashable, ...], real: type) -> str:
    """`run(extents, *arguments)`, which calls `kernel(index, *arguments)` for every index."""
    code = Cuda(real)
    extents, *arguments = map(code.stand_in, signature)
    # Thread indices are unsigned and have 32 bits.
    rest = code.define(Kind.INDEX, "(long long)blockIdx.x * blockDim.x + threadIdx.x")
    index: list[Value] = []
    for extent in extents[:0:-1]:
        index.insert(0, code.combine("%", rest, extent))
        rest = code.combine("/", rest, extent)
    code.add(f"if ({rest.name} >= {extents[0].name}) return;")
    kernel((rest, *index), *arguments)
    return f'extern "C" __global__ void run({", ".join(code.parameters)}) {{\n{code.body}\n}}\n'


def blocks_for(threads: int) -> int:
    return -(-threads // THREADS_PER_BLOCK)
