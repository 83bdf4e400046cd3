"""The function that XLA calls, by its foreign function interface (`xla/ffi/api/c_api.h`).

Every array has a leading axis: a row for each call, or one row that they share. The handler
takes the rows through `@run`, a group of lanes at a time, on the threads of `pool.py`.
"""

from collections.abc import Sequence

from ..module import Module
from ..renderer import Port
from ..slots import ALIGNMENT

# The version of the interface whose structures are written out below. XLA asks for it when the
# handler is registered, and refuses one whose layout it no longer keeps.
MAJOR, MINOR = 0, 3

TYPES = """
%List = type {i64, ptr, i64, ptr, ptr}              ; ..., the buffers
%Frame = type {i64, ptr, ptr, ptr, i32, %List, %List} ; size, extension, API, context, stage, arrays
%Api = type {i64, ptr, {i64, ptr, i32, i32}, ptr, [0 x ptr]} ; ..., its functions
%Buffer = type {i64, ptr, i32, ptr, i64, ptr}       ; ..., data, rank, dimensions
%Extension = type {i64, i32, ptr, ptr}              ; size, kind, next, metadata
%Metadata = type {i64, {i64, ptr, i32, i32}, i32, i64} ; size, version, traits, type of its state
"""

_ACCESS = """
define internal ptr @field(ptr %list, i64 %index, i64 %offset) noinline nounwind {
  %buffers.p = getelementptr %List, ptr %list, i32 0, i32 4
  %buffers = load ptr, ptr %buffers.p
  %buffer.p = getelementptr ptr, ptr %buffers, i64 %index
  %buffer = load ptr, ptr %buffer.p
  %field.p = getelementptr i8, ptr %buffer, i64 %offset
  %field = load ptr, ptr %field.p
  ret ptr %field
}
define internal ptr @entries(ptr %list, i64 %index) nounwind {
  %offset = ptrtoint ptr getelementptr (%Buffer, ptr null, i32 0, i32 3) to i64
  %data = call ptr @field(ptr %list, i64 %index, i64 %offset)
  ret ptr %data
}
define internal i64 @rows(ptr %list, i64 %index) nounwind {
  %offset = ptrtoint ptr getelementptr (%Buffer, ptr null, i32 0, i32 5) to i64
  %dimensions = call ptr @field(ptr %list, i64 %index, i64 %offset)
  %rows = load i64, ptr %dimensions
  ret i64 %rows
}
"""

# Between the rows from `first` on and the slots. A lane to spare repeats the last row, and so
# writes the same results. Slots that hold a shared row keep it after a thread's first group.
_COPY = """
define internal void @{name}(
    ptr %list, i64 %index, i64 %size, i64 %first, i1 %is_fresh, ptr %slots) nounwind {{
entry:
  %data = call ptr @entries(ptr %list, i64 %index)
  %rows = call i64 @rows(ptr %list, i64 %index)
  %last = sub i64 %rows, 1
  %is_own = icmp sgt i64 %rows, 1
  %is_due = or i1 %is_own, %is_fresh
  br i1 %is_due, label %lane, label %end
lane:
  %l = phi i64 [0, %entry], [%l.next, %lane.end]
  %wanted = add i64 %first, %l
  %is_spare = icmp sgt i64 %wanted, %last
  %row = select i1 %is_spare, i64 %last, i64 %wanted
  %start = mul i64 %row, %size
  br label %number
number:
  %k = phi i64 [0, %lane], [%k.next, %number]
  %in_row = add i64 %start, %k
  %in_row.p = getelementptr {number}, ptr %data, i64 %in_row
  %slot = mul i64 %k, {width}
  %in_slot = add i64 %slot, %l
  %in_slot.p = getelementptr {number}, ptr %slots, i64 %in_slot
  %n = load {number}, ptr %{source}.p
  store {number} %n, ptr %{target}.p
  %k.next = add i64 %k, 1
  %has_more = icmp slt i64 %k.next, %size
  br i1 %has_more, label %number, label %lane.end
lane.end:
  %l.next = add i64 %l, 1
  %has_lanes = icmp slt i64 %l.next, {width}
  br i1 %has_lanes, label %lane, label %end
end:
  ret void
}}
"""

_HANDLER = """
@data = global ptr null
@pace = internal global i64 1000000000 ; slow, until it is known
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
declare ptr @alfamily_share(ptr, ptr, i64, i64, ptr)
define ptr @handler(ptr %frame) nounwind {{
entry:
  %extension.p = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.p
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %call, label %extended
extended:
  %kind.p = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %kind = load i32, ptr %kind.p
  %asks_version = icmp eq i32 %kind, 1
  br i1 %asks_version, label %version, label %call
version:
  %metadata.p = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.p
  %version.p = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  store {{i64, ptr, i32, i32}} {{i64 24, ptr null, i32 {major}, i32 {minor}}}, ptr %version.p
  %traits.p = getelementptr %Metadata, ptr %metadata, i32 0, i32 2
  store i32 0, ptr %traits.p
  %state.p = getelementptr %Metadata, ptr %metadata, i32 0, i32 3
  store i64 0, ptr %state.p
  ret ptr null
call:
  %results = getelementptr %Frame, ptr %frame, i32 0, i32 6
  %rows = call i64 @rows(ptr %results, i64 0)
  %beyond = add i64 %rows, {width}
  %padded = sub i64 %beyond, 1
  %groups = udiv i64 %padded, {width}
  %error = call ptr @alfamily_share(ptr %frame, ptr @group, i64 %groups, i64 {bytes}, ptr @pace)
  ret ptr %error
}}
define internal void @group(ptr %frame, ptr %memory, i64 %group, i1 %is_fresh) nounwind {{
entry:
  %arguments = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i32 0, i32 6
  %data = load ptr, ptr @data
  %first = mul i64 %group, {width}
  %address = ptrtoint ptr %memory to i64
  %negated = sub i64 0, %address
  %gap = and i64 %negated, {below_alignment}
  %m = getelementptr i8, ptr %memory, i64 %gap
  br i1 %is_fresh, label %constants, label %run
constants:
  call void @llvm.memcpy.p0.p0.i64(ptr %m, ptr %data, i64 {constants}, i1 false)
  br label %run
run:
  {body}
  ret void
}}
"""


def handler(module: Module, arguments: Sequence[Port], results: Sequence[Port]) -> str:
    """It finds the module's data through the pointer `@data`."""
    copies, width = {}, module.lanes

    def copy(side: str, index: int, port: Port) -> str:
        number = f"i{8 * port.node.dtype.itemsize}"
        name = f"{side}.{number}"
        source, target = ("in_row", "in_slot")[:: 1 if side == "arguments" else -1]
        copies[name] = _COPY.format(
            name=name, number=number, width=width, source=source, target=target
        )
        return (
            f"%{side}.{index} = getelementptr i8, ptr %m, i64 {module.slots.offsets[port.node]}\n"
            f"call void @{name}(ptr %{side}, i64 {index}, i64 {port.size}, i64 %first, "
            f"i1 %is_fresh, ptr %{side}.{index})"
        )

    body = [
        *(copy("arguments", index, port) for index, port in enumerate(arguments)),
        "call void @run(ptr %m, ptr %data)",
        *(copy("results", index, port) for index, port in enumerate(results)),
    ]
    main = _HANDLER.format(
        major=MAJOR,
        minor=MINOR,
        bytes=module.slots.size + ALIGNMENT,
        below_alignment=ALIGNMENT - 1,
        body="\n".join(body),
        width=width,
        constants=module.constant_bytes,
    )
    return "\n".join([TYPES, _ACCESS, *copies.values(), main])
