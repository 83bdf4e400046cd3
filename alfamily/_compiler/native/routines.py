"""The routines that work through a table, in LLVM's language, one row at a time.

A table is a list of rows of 32-bit words. Each is a count, or the address of a cell in the memory.

| kind     | a row                       | what it does                                          |
|----------|-----------------------------|-------------------------------------------------------|
| copy     | target, source              |                                                       |
| fold     | count, target, start, terms | combines the start and the terms                      |
| products | count, target, start, pairs | subtracts the pairs' products from the start          |
| tile     | count, strides, runs, tile  | combines the products of each two runs, in the tile   |
| take     | target, index, first        | reads the cell that far after the first, in each lane |
| put      | source, index, first        | combines that cell with the source, in each lane      |

With a "quotient", two more words come before the pairs: a further target, for the result over the
second of them. With "across", the cells of the result are combined, and the target is one cell.
A tile has `height` runs of one factor and `width` of the other, each given by its first cell. Each
factor's stride is given by the second cell of its first run.
"""

import numpy as np

from .instructions import Instructions
from .module import Module
from .tables import Routine


def row(module: Module, routine: Routine) -> list[str]:
    """The work of the row at `%row`. They go on from a block named `each`, and define `%next`."""
    own = module.instructions(routine.cells * module.lanes)
    if routine.kind == "copy":
        return [
            _cell("%target", "%row", 0),
            _cell("%source", "%row", 1),
            own.load("%a", routine.dtype, "%source", routine.repeats and routine.cells > 1),
            own.store("%a", routine.dtype, "%target"),
            "%next = getelementptr i32, ptr %row, i64 2",
        ]
    if routine.kind == "tile":
        return _tile(routine, own)
    if routine.kind in ("take", "put"):
        return _indexed(routine, module)
    return _accumulation(routine, own, module.single)


def name_of(routine: Routine) -> str:
    return ".".join(map(str, routine))


def row_length(routine: Routine) -> int | None:
    """In words, if all its rows have the same."""
    in_a_tile = 3 + routine.height + routine.width + routine.height * routine.width
    return {"copy": 2, "take": 3, "put": 3, "tile": in_a_tile}.get(routine.kind)


def ragged_shape(routine: Routine) -> tuple[int, int]:
    """For the other routines, the words of a row before its terms, and those of each term."""
    return 5 if routine.ending == "quotient" else 3, 2 if routine.kind == "products" else 1


def roles(routine: Routine, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether the word at each of these places in a row names a cell, and one that is written."""
    if routine.kind in ("fold", "products"):
        return places > 0, (places == 1) | ((places == 3) & (routine.ending == "quotient"))
    if routine.kind == "tile":
        return places > 0, places >= 3 + routine.height + routine.width
    return places >= 0, places == (2 if routine.kind == "put" else 0)


def names_all_cells(routine: Routine) -> bool:
    """The others name only the first of a run, which stands for it within one node's table."""
    return routine.kind in ("copy", "fold", "products")


def word(name: str, table: str, place: int | str, is_constant: bool = True) -> str:
    return (
        f"{name}.p = getelementptr i32, ptr {table}, i64 {place}\n"
        f"{name}.w = load i32, ptr {name}.p{', !invariant.load !{}' * is_constant}\n"
        f"{name} = sext i32 {name}.w to i64"
    )


def _cell(name: str, table: str, place: int) -> str:
    return f"{word(f'{name}.o', table, place)}\n{name} = getelementptr i8, ptr %m, i64 {name}.o"


def _accumulation(routine: Routine, own: Instructions, of_one_cell: Instructions) -> list[str]:
    dtype, vector, is_wide = routine.dtype, own.vector(routine.dtype), routine.cells > 1
    head, each = ragged_shape(routine)
    term = [_cell("%a.c", "%at", 0), own.load("%a", dtype, "%a.c")]
    if routine.kind == "products":
        term += [
            _cell("%b.c", "%at", 1),
            own.load("%b", dtype, "%b.c", routine.repeats and is_wide),
        ]
        term.append(own.combine("%ab", "mul", dtype, "%a", "%b"))
    lines = [
        word("%count", "%row", 0),
        _cell("%target", "%row", 1),
        _cell("%start", "%row", 2),
        own.load("%first", dtype, "%start"),
        f"%terms = getelementptr i32, ptr %row, i64 {head}",
        f"%next = getelementptr [{each} x i32], ptr %terms, i64 %count",
        "%is_empty = icmp eq i64 %count, 0",
        "br i1 %is_empty, label %total, label %term\nterm:",
        "%at = phi ptr [%terms, %each], [%after, %term]",
        f"%before = phi {vector} [%first, %each], [%now, %term]",
        *term,
        own.combine("%now", routine.operation, dtype, "%before", "%ab" if each == 2 else "%a"),
        f"%after = getelementptr i32, ptr %at, i64 {each}",
        "%is_whole = icmp eq ptr %after, %next",
        "br i1 %is_whole, label %total, label %term\ntotal:",
        f"%r1 = phi {vector} [%first, %each], [%now, %term]",
    ]
    if routine.ending == "across" and is_wide:
        return [*lines, *_across(routine, own), of_one_cell.store("%r", dtype, "%target")]
    lines.append(own.store("%r1", dtype, "%target"))
    if routine.ending == "quotient":
        lines += [
            _cell("%further", "%row", 3),
            _cell("%d.c", "%row", 4),
            own.load("%d", dtype, "%d.c", is_wide),
            own.combine("%q", "div", dtype, "%r1", "%d"),
            own.store("%q", dtype, "%further"),
        ]
    return lines


def _tile(routine: Routine, own: Instructions) -> list[str]:
    dtype, vector = routine.dtype, own.vector(routine.dtype)
    sides = {"a": routine.height, "b": routine.width}
    runs = [(side, f"%{side}{k}") for side, count in sides.items() for k in range(count)]
    pairs = [(i, j, f"%t{i}.{j}") for i in range(routine.height) for j in range(routine.width)]
    lines = [word("%count", "%row", 0), word("%a.second", "%row", 1), word("%b.second", "%row", 2)]
    lines += [_cell(f"{run}.first", "%row", 3 + place) for place, (_, run) in enumerate(runs)]
    lines += [f"%{side}.stride = sub i64 %{side}.second, %{side}0.first.o" for side in sides]
    lines += ["br label %term\nterm:", "%left = phi i64 [%count, %each], [%fewer, %term]"]
    lines += [f"%{side}.at = phi i64 [0, %each], [%{side}.after, %term]" for side in sides]
    lines += [f"{t} = phi {vector} [zeroinitializer, %each], [{t}.now, %term]" for *_, t in pairs]
    for side, run in runs:
        repeats = side == "b" and routine.repeats and routine.cells > 1
        lines.append(f"{run}.c = getelementptr i8, ptr {run}.first, i64 %{side}.at")
        lines.append(own.load(run, dtype, f"{run}.c", repeats))
    for i, j, t in pairs:
        lines.append(own.combine(f"{t}.ab", "mul", dtype, f"%a{i}", f"%b{j}"))
        if routine.operation == "add":
            lines.append(own.combine(f"{t}.now", "add", dtype, t, f"{t}.ab"))
        else:
            lines.append(own.larger_magnitude(f"{t}.now", dtype, t, f"{t}.ab"))
    lines += [f"%{side}.after = add i64 %{side}.at, %{side}.stride" for side in sides]
    lines += ["%fewer = sub i64 %left, 1", "%is_whole = icmp eq i64 %fewer, 0"]
    lines.append("br i1 %is_whole, label %total, label %term\ntotal:")
    for place, (*_, t) in enumerate(pairs, 3 + len(runs)):
        lines += [_cell(f"{t}.target", "%row", place), own.store(f"{t}.now", dtype, f"{t}.target")]
    return [*lines, f"%next = getelementptr i32, ptr %row, i64 {row_length(routine)}"]


def _across(routine: Routine, own: Instructions) -> list[str]:
    """From `%r1` to `%r`, by combining neighbours, then pairs, and so on."""
    operation, dtype, lines, span = routine.operation, routine.dtype, [], 1
    while span < own.width:
        partners = [place ^ span for place in range(own.width)]
        lines.append(own.shuffle(f"%s{span}", dtype, f"%r{span}", partners))
        lines.append(own.combine(f"%r{2 * span}", operation, dtype, f"%r{span}", f"%s{span}"))
        span *= 2
    return [*lines, own.shuffle("%r", dtype, f"%r{span}", [0])]


def _indexed(routine: Routine, module: Module) -> list[str]:
    lanes, one = module.lanes, module.instructions(1)
    dtype, number = routine.dtype, one.scalar(routine.dtype)
    lines = [_cell("%own", "%row", 0), _cell("%index", "%row", 1), _cell("%first", "%row", 2)]
    for place, lane in enumerate(module.single.own_lanes()):
        at = f"%lane{place}"
        lines += [
            word(f"{at}.k", "%index", lane, is_constant=False),
            f"{at}.own = getelementptr {number}, ptr %own, i64 {lane}",
            f"{at}.other = getelementptr [{lanes} x {number}], ptr %first, i64 {at}.k, i64 {lane}",
        ]
        source, target = (f"{at}.other", f"{at}.own")[:: 1 if routine.kind == "take" else -1]
        lines.append(one.load(found := f"{at}.a", dtype, source))
        if routine.operation != "set":
            lines.append(one.load(f"{at}.b", dtype, target))
            lines.append(
                one.combine(found := f"{at}.c", routine.operation, dtype, f"{at}.b", f"{at}.a")
            )
        lines.append(one.store(found, dtype, target))
    return [*lines, "%next = getelementptr i32, ptr %row, i64 3"]
