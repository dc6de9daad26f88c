"""Roll a long tape up into a few short patterns and a table of where to apply them.

The time to compile a tape grows faster than its length, and the tape of a large network repeats a
few formulas on different rows. So the tape is cut into small trees, trees of one shape share their
code, and a loop goes through a table of their operands. Values that several trees read are held in
scratch rows.
"""

from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from .tape import BITS, MASK, REAL, Node, Place, Tape, Value

#: The operations in one tree, at most. Smaller trees repeat more and run slower (empirical).
_TREE_SIZES = (24, 8, 3, 1)
#: The operations in all patterns together, which is what has to be compiled (empirical).
_CODE = 2500
_HELD = Place(held=True)
#: A value that all lanes share is worked out anew at each use if it takes at most one part in so
#: many of a tree (empirical).
_REPEATED_PART = 6

#: An operation, its kind, its place or literal, and the shapes of its inputs.
_Shape: TypeAlias = tuple[Any, ...]


@dataclass(frozen=True)
class TreeTable:
    """`code` lists, tree by tree, the number of a pattern and then the rows that it stands for.

    A pattern's own rows number those operands, and its last is where it stores. After the table
    has run, `rest` takes the tape's flags and totals from the scratch rows.
    """

    patterns: list[Tape]
    #: The number of trees with each pattern.
    uses: Counter[int]
    code: "array[int]"
    literals: list[float]
    scratch: int
    rest: Tape


@dataclass(slots=True)
class _Tree:
    """It computes node `root` from the nodes `leaves`, and stores it at `place` or holds it."""

    root: int
    leaves: list[int]
    shape: _Shape
    place: Place | None


def _is_leaf(node: Node) -> bool:
    return not node.inputs


def _roots(tape: Tape, limit: int) -> list[bool]:
    """The nodes to hold: those read more than once, and those that keep a tree within `limit`."""
    nodes = tape.nodes
    uses = [0] * len(tape.nodes)
    wanted = {x.inputs[0] for x in tape.effects if x.op != "store"}
    for effect in tape.effects:
        uses[effect.inputs[0]] += 1 if effect.op == "store" else 2
    for index in reversed(range(len(nodes))):
        if uses[index]:
            for i in nodes[index].inputs:
                uses[i] += 1
    held = [False] * len(nodes)
    sizes = [0] * len(nodes)
    uniform = [node.op in ("scalar", "literal") for node in nodes]
    for index, node in enumerate(nodes):
        if uses[index] and node.inputs:
            size = 1 + sum(sizes[i] for i in node.inputs)
            while size > limit:
                largest = max(node.inputs, key=sizes.__getitem__)
                size = size - sizes[largest]
                sizes[largest] = 0
                held[largest] = True
            # What is the same in all lanes costs less to work out again than to hold.
            inline = all(uniform[i] and not held[i] for i in node.inputs)
            uniform[index] = inline and size <= limit // _REPEATED_PART
            held[index] = uses[index] > 1 and not (uniform[index] and index not in wanted)
            sizes[index] = 0 if held[index] else size
    return held


def _trees(tape: Tape, limit: int) -> Iterator[_Tree]:
    """The trees, each after those that it reads."""
    nodes = tape.nodes
    held = _roots(tape, limit)
    done = set[int]()
    shapes: dict[_Shape, _Shape] = {}

    def shape_of(index: int, leaves: list[int], is_root: bool = False) -> _Shape:
        node = nodes[index]
        if node.op == "lane" or (node.op == "literal" and node.kind != REAL):
            return node.op, node.kind, node.literal
        if _is_leaf(node) or (held[index] and not is_root):
            leaves.append(index)
            return "operand", node.kind
        return node.op, node.kind, "", *(shape_of(i, leaves) for i in node.inputs)

    def cut(root: int, place: Place | None) -> _Tree:
        leaves: list[int] = []
        shape = shape_of(root, leaves, is_root=place is None)
        return _Tree(root, leaves, shapes.setdefault(shape, shape), place)

    for effect in tape.effects:
        pending = [cut(effect.inputs[0], effect.place if effect.op == "store" else None)]
        while pending:
            tree = pending[-1]
            missing = next((i for i in tree.leaves if held[i] and i not in done), None)
            if missing is not None:
                pending.append(cut(missing, None))
            elif pending.pop().place is not None:
                yield tree
            elif tree.root not in done:
                done.add(tree.root)
                yield tree


def _with_copies(tape: Tape, trees: list[_Tree]) -> Iterator[_Tree]:
    """Hold the old value of a row that is still to be read, before it is written."""
    loads = {node.place: i for i, node in enumerate(tape.nodes) if node.op == "load"}
    last = {leaf: position for position, tree in enumerate(trees) for leaf in tree.leaves}
    for position, tree in enumerate(trees):
        old = loads.pop(tree.place, -1) if tree.place else -1
        if last.get(old, -1) > position:
            yield _Tree(old, [old], ("operand", REAL), None)
        yield tree


def _from_real(value: Value, kind: str) -> Value:
    return value < 0.0 if kind == MASK else value.as_kind(BITS) if kind == BITS else value


def _pattern(shape: _Shape, sources: tuple[tuple[str, Place], ...], to: Place, fuse: bool) -> Tape:
    tape = Tape(fuse=fuse)
    operands = enumerate(sources)

    def build(part: _Shape) -> Value:
        op, kind, *rest = part
        if op == "operand":
            number, (read, place) = next(operands)
            return _from_real(tape.add(read, REAL, place=place._replace(row=number)), kind)
        inputs = [build(x) for x in rest[1:]]
        if op == "branch":
            return tape.add("select", kind, inputs[0], *inputs[2:])
        return tape.add(op, kind, *inputs, literal=rest[0])

    value = build(shape)
    if value.kind != REAL:
        is_mask = value.kind == MASK
        value = tape.add("select", REAL, value, -1.0, 0.0) if is_mask else value.as_kind(REAL)
    tape.effect("store", value, to._replace(row=len(sources)))
    return tape


def _tabulate(tape: Tape, trees: list[_Tree]) -> TreeTable:
    nodes = tape.nodes
    others = [x for x in tape.effects if x.op != "store"]
    last = {leaf: position for position, tree in enumerate(trees) for leaf in tree.leaves}
    last |= {effect.inputs[0]: len(trees) for effect in others}
    numbers: dict[tuple[Any, ...], int] = {}
    literals: dict[str, int] = {}
    code = array("i")
    rows = dict[int, int]()
    free = list[int]()
    scratch = 0
    arrays = (Place(False), Place(True))
    uses = Counter[int]()
    for position, tree in enumerate(trees):
        sources = []
        operands = []
        for leaf in tree.leaves:
            node = nodes[leaf]
            if leaf in rows:
                sources.append(("load", _HELD))
                operands.append(rows[leaf])
            elif node.op == "literal":
                sources.append(("scalar", _HELD))
                operands.append(literals.setdefault(node.literal, len(literals)))
            else:
                sources.append((node.op, arrays[node.place.extra]))
                operands.append(node.place.row)
        free += (rows.pop(x) for x in tree.leaves if last[x] == position and x in rows)
        if tree.place is None:
            rows[tree.root] = free.pop() if free else scratch
            scratch = max(scratch, rows[tree.root] + 1)
        to = arrays[tree.place.extra] if tree.place else _HELD
        code.append(numbers.setdefault((tree.shape, tuple(sources), to), len(numbers)))
        uses[code[-1]] += 1
        code.extend([*operands, tree.place.row if tree.place else rows[tree.root]])
    rest = Tape(streaming=tape.streaming, lanes=tape.lanes)
    for effect in others:
        value = rest.add("load", REAL, place=_HELD._replace(row=rows[effect.inputs[0]]))
        rest.effect(effect.op, _from_real(value, nodes[effect.inputs[0]].kind), effect.place)
    patterns = [_pattern(shape, sources, to, tape.fuse) for shape, sources, to in numbers]
    return TreeTable(patterns, uses, code, list(map(float.fromhex, literals)), scratch, rest)


def roll(tape: Tape) -> TreeTable:
    """The table with the largest trees whose patterns are still quick to compile."""
    for limit in _TREE_SIZES:
        table = _tabulate(tape, list(_with_copies(tape, list(_trees(tape, limit)))))
        if sum(1 + sum(bool(x.inputs) for x in each.nodes) for each in table.patterns) <= _CODE:
            break
    return table
