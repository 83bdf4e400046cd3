"""A schedule as a function in LLVM's language: `@run(memory, data)`, for one group of lanes."""

import itertools
from typing import Any

import numpy as np

from ..core.interface import INDEX
from . import routines
from .block import Block
from .graph import Node
from .module import Module
from .schedule import Part, Repeat, Sweep
from .tables import Routine


def listing(module: Module, parts: list[Part]) -> str:
    # It is one long list of calls, which LLVM would take long over and could not improve.
    module.define("run", _parts(module, parts), effort="optnone")
    return "\n".join(module.functions.values())


def _parts(module: Module, parts: list[Part]) -> list[str]:
    lines = []
    for kind, group in itertools.groupby(parts, type):
        own: Any = list(group)
        if kind is Node:
            lines += _calls(module, own)
        elif kind is Sweep:
            lines += [f"call void @{_sweep(module, each)}(ptr %m, ptr %data)" for each in own]
        else:
            lines += [line for each in own for line in _repeat(module, each)]
    return lines


def _repeat(module: Module, repeat: Repeat) -> list[str]:
    name = module.new_name("loop")
    return [
        f"br label %{name}\n{name}:",
        _load(module, f"%{name}.going", repeat.going),
        module.single.any_of(f"%{name}.any", f"%{name}.going"),
        f"br i1 %{name}.any, label %{name}.body, label %{name}.end\n{name}.body:",
        *_parts(module, repeat.body),
        f"br label %{name}\n{name}.end:",
    ]


def _calls(module: Module, nodes: list[Node]) -> list[str]:
    """Calls of one routine, one after another, are one call with their tables joined."""
    calls = [
        (routine, node.operands[0] if len(table) > 1 else None, module.slots.addresses(table, node))
        for node in nodes
        for routine, table in node.detail
    ]
    return [
        line
        for (routine, counter), same in itertools.groupby(calls, lambda call: call[:2])
        for line in _call(module, routine, counter, np.hstack([call[2] for call in same]))
    ]


def _call(module: Module, routine: Routine, counter: Node | None, table: np.ndarray) -> list[str]:
    name, row, lines = module.new_name("%table"), f"[{table.shape[1]} x i32]", []
    if counter is not None:  # the lanes that go on are all at the same pass, and the others at 0
        lines.append(_load(module, f"{name}.passes", counter))
        lines.append(module.single.largest(f"{name}.pass", INDEX, f"{name}.passes"))
    return [
        *lines,
        f"{name}.0 = getelementptr i8, ptr %data, i64 {module.table(table)}",
        f"{name} = getelementptr {row}, ptr {name}.0, i32 {f'{name}.pass' if counter else 0}",
        f"{name}.end = getelementptr {row}, ptr {name}, i32 1",
        f"call void @{routines.defined(module, routine)}(ptr %m, ptr {name}, ptr {name}.end)",
    ]


def _sweep(module: Module, sweep: Sweep) -> str:
    """The name of its function."""
    name = module.new_name("sweep")
    if sweep.size == 1:
        effort = "optnone" if sweep.is_rare else ""  # which compiles twice as fast
        module.define(name, Block(module, sweep.blocks[0], cells=1).lines, effort=effort)
        return name
    body, *others = (Block(module, steps, module.chunk).lines for steps in sweep.blocks)
    if others:
        for place, lines in enumerate([body, *others]):
            module.define(f"{name}.{place}", lines, more=", i64 %i")
        body = [f"call void @{name}.{k}(ptr %m, ptr %data, i64 %i)" for k in range(1 + len(others))]
    loop = [
        "br label %chunk\nchunk:",
        "%i = phi i64 [0, %entry], [%next, %chunk]",
        *body,
        "%next = add i64 %i, 1",
        f"%is_last = icmp eq i64 %next, {sweep.size // module.chunk}",
        "br i1 %is_last, label %done, label %chunk\ndone:",
    ]
    module.define(name, loop)
    return name


def _load(module: Module, name: str, node: Node) -> str:
    place = f"{name}.p = getelementptr i8, ptr %m, i64 {module.slots.offsets[node]}"
    return f"{place}\n{module.single.load(name, node.dtype, f'{name}.p')}"
