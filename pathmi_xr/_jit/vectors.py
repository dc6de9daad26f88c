"""A tape's values as LLVM vector instructions, each written just before its first use."""

import math
from collections import ChainMap
from collections.abc import MutableMapping
from typing import Protocol

from llvmlite import ir
from numba.core import cgutils

from .tape import BITS, LIBRARY, MASK, REAL, SHORT, SINGLE, Node, Place, Tape

WORD = ir.IntType(64)
DOUBLE = ir.DoubleType()
INDEX = ir.IntType(32)
FLOAT = ir.FloatType()
_LARGEST_SINGLE = 3.4e38


class Memory(Protocol):
    """Where the lanes that are being worked on lie."""

    lane: ir.Value

    def load(self, place: Place) -> ir.Value: ...

    def scalar(self, place: Place) -> ir.Value: ...


class _Literal(ir.FormattedConstant):
    """A vector's constant as text. llvmlite would take that text for the value of each lane."""

    def __init__(self, kind: ir.VectorType, text: str) -> None:
        self.type = kind
        self.constant = text


class Vectors:
    """The values of one tape that have been written so far."""

    def __init__(self, tape: Tape, builder: ir.IRBuilder, width: int, memory: Memory) -> None:
        self.tape = tape
        self.builder = builder
        self.width = width
        self.memory = memory
        elements = {REAL: DOUBLE, SINGLE: FLOAT, BITS: WORD, SHORT: INDEX, MASK: ir.IntType(1)}
        self.types = {kind: ir.VectorType(element, width) for kind, element in elements.items()}
        self.values: MutableMapping[int, ir.Value] = {}

    def splat(self, scalar: ir.Value) -> ir.Value:
        undefined = ir.VectorType(scalar.type, self.width)(ir.Undefined)
        first = self.builder.insert_element(undefined, scalar, INDEX(0))
        return self.builder.shuffle_vector(first, undefined, ir.VectorType(INDEX, self.width)(None))

    def value(self, index: int) -> ir.Value:
        """Emit a node after its inputs, without recursion, since chains can be long."""
        pending = [index]
        while pending:
            node = self.tape.nodes[pending[-1]]
            eager = node.inputs[:2] if node.op == "branch" else node.inputs
            missing = [i for i in eager if i not in self.values]
            if missing:
                pending += missing[::-1]
            elif (latest := pending.pop()) not in self.values:
                self.values[latest] = (
                    self.branch(node) if node.op == "branch" else self.operation(node)
                )
        return self.values[index]

    def branch(self, node: Node) -> ir.Value:
        """Compute only one of two values, by a condition that all lanes share."""
        builder = self.builder
        outer = self.values
        results = []
        condition = builder.extract_element(outer[node.inputs[0]], INDEX(0))
        with builder.if_else(condition, likely=True) as arms:
            for arm, index in zip(arms, node.inputs[2:], strict=True):
                with arm:
                    self.values = ChainMap({}, outer)
                    results.append((self.value(index), builder.block))
        self.values = outer
        merged = builder.phi(self.types[node.kind])
        for result in results:
            merged.add_incoming(*result)
        return merged

    def builtin(self, name: str, *operands: ir.Value) -> ir.Value:
        vector = operands[0].type
        kind = ir.FunctionType(vector, [vector] * len(operands))
        symbol = f"llvm.{name}.v{self.width}f{64 if vector.element == DOUBLE else 32}"
        function = cgutils.get_or_insert_function(self.builder.module, kind, symbol)
        return self.builder.call(function, operands)

    def library(self, name: str, vector: ir.Value) -> ir.Value:
        """A function of the C library, one lane at a time."""
        kind = ir.FunctionType(DOUBLE, [DOUBLE])
        result = vector
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        for lane in map(INDEX, range(self.width)):
            value = self.builder.call(function, [self.builder.extract_element(vector, lane)])
            result = self.builder.insert_element(result, value, lane)
        return result

    def gather(self, place: Place, indices: ir.Value) -> ir.Value:
        """One lane at a time, which on most processors is as fast as their own instruction.

        A tape that gathers is never rolled up, so its memory is that of the function's arguments.
        """
        builder = self.builder
        result = self.types[SHORT](ir.Undefined)
        table = builder.bitcast(self.memory.slot(place), INDEX.as_pointer())  # type: ignore[attr-defined]
        indices = builder.fptosi(indices, self.types[SHORT])
        for lane in map(INDEX, range(self.width)):
            index = builder.zext(builder.extract_element(indices, lane), WORD)
            result = builder.insert_element(result, builder.load(builder.gep(table, [index])), lane)
        return result

    def fused(self, node: Node) -> ir.Value | None:
        """A sum with a product in it as one instruction. Deciding here keeps lanes identical."""
        for side in (1, 0):
            inner = self.tape.nodes[node.inputs[side]]
            if inner.op == "mul":
                x, y, z = (self.value(i) for i in (*inner.inputs, node.inputs[1 - side]))
                if node.op == "sub":
                    x, z = (self.builder.fneg(x), z) if side else (x, self.builder.fneg(z))
                return self.builtin("fmuladd", x, y, z)
        return None

    def operation(self, node: Node) -> ir.Value:
        builder = self.builder
        op = node.op
        kind = self.types[node.kind]
        operands = [self.values[i] for i in node.inputs]
        real = node.kind in (REAL, SINGLE)
        if self.tape.fuse and real and op in ("add", "sub"):
            result = self.fused(node)
            if result is not None:
                return result
        match op:
            case "literal":
                number = float.fromhex(node.literal) if real else int(node.literal)
                if node.kind == SINGLE and abs(number) > _LARGEST_SINGLE:
                    number *= math.inf
                # As text, since a constant for each lane is slow to make and to print.
                lanes = ", ".join([str(kind.element(number))] * self.width)
                return _Literal(kind, f"<{lanes}>")
            case "load":
                return self.memory.load(node.place)
            case "fetch":
                return self.memory.fetch(node.place)  # type: ignore[attr-defined]
            case "scalar":
                scalar = self.memory.scalar(node.place)
                return self.splat(builder.fptrunc(scalar, FLOAT) if node.kind == SINGLE else scalar)
            case "convert":
                return (builder.fpext if node.kind == REAL else builder.fptrunc)(operands[0], kind)
            case "lane":
                steps = kind([DOUBLE(i) for i in range(self.width)])
                return builder.fadd(self.splat(builder.sitofp(self.memory.lane, DOUBLE)), steps)
            case "whole":
                return builder.sitofp(operands[0], kind)
            case "gather":
                return self.gather(node.place, operands[0])
            case "cast":
                return builder.bitcast(operands[0], kind)
            case "<" | "<=" | ">" | ">=" | "==":
                return builder.fcmp_ordered(op, *operands)
            case "max" | "min":
                first = builder.fcmp_ordered(">" if op == "max" else "<", *operands)
                return builder.select(first, *operands)
            case "fabs" | "sqrt" | "floor" | "ceil" | "fmuladd":
                return self.builtin(op, *operands)
            case _ if op in LIBRARY:
                return self.library(op, operands[0])
            case "add" | "sub" | "mul" | "div" | "neg" if real:
                return getattr(builder, "f" + op)(*operands)
        return getattr(builder, op)(*operands)
