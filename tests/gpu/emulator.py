"""Run a GPU's kernel on the CPU, from the very text that becomes its PTX.

Each thread of a block is a coroutine with a stack of its own, and a barrier holds it until all the
others have come to the same one. Between two barriers the threads run in a shuffled order.

Every launch runs twice: the second time with each order reversed, and with other rubbish in the
memory. The results must agree in every bit. So a race shows, whichever thread would have won it,
and so does a read of what nothing wrote.
"""

import contextlib
import ctypes
import functools
import re
import threading

import llvmlite.binding as llvm
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

STACK, CONTEXT = 2**18, 2**13  # bytes for each thread; the second holds a `ucontext_t`
ORDERS, MARGIN = 7, 4096

_SCHEDULER = f"""
%State = type {{i64, i64, i64, ptr, ptr, ptr}} ; thread, block, blocks, contexts, sites, parameters
@state = global %State zeroinitializer
@scheduler = global [{CONTEXT} x i8] zeroinitializer, align 64
declare i32 @swapcontext(ptr, ptr)
declare i1 @llvm.is.fpclass.f32(float, i32)
declare ptr @llvm.returnaddress(i32)

define i64 @thread() {{
  %a = load volatile i64, ptr @state
  ret i64 %a
}}
define i64 @block() {{
  %a = load i64, ptr getelementptr (%State, ptr @state, i32 0, i32 1)
  ret i64 %a
}}
define i64 @blocks() {{
  %a = load i64, ptr getelementptr (%State, ptr @state, i32 0, i32 2)
  ret i64 %a
}}
define float @rough_reciprocal(float %a) {{ ; with its last bit wrong, if it is a normal number
  %exact = fdiv float 1.0, %a
  %bits = bitcast float %exact to i32
  %flipped = xor i32 %bits, 1
  %rough = bitcast i32 %flipped to float
  %is_normal = call i1 @llvm.is.fpclass.f32(float %exact, i32 264)
  %found = select i1 %is_normal, float %rough, float %exact
  ret float %found
}}
define ptr @context(i64 %thread) {{
  %all = load ptr, ptr getelementptr (%State, ptr @state, i32 0, i32 3)
  %own = getelementptr [{CONTEXT} x i8], ptr %all, i64 %thread
  ret ptr %own
}}
define ptr @site(i64 %thread) {{
  %all = load ptr, ptr getelementptr (%State, ptr @state, i32 0, i32 4)
  %own = getelementptr ptr, ptr %all, i64 %thread
  ret ptr %own
}}
define void @stop_at(ptr %where) {{
  %thread = call i64 @thread()
  %site = call ptr @site(i64 %thread)
  store ptr %where, ptr %site
  %own = call ptr @context(i64 %thread)
  call i32 @swapcontext(ptr %own, ptr @scheduler)
  ret void
}}
define void @barrier() noinline {{
  %where = call ptr @llvm.returnaddress(i32 0)
  call void @stop_at(ptr %where)
  ret void
}}

; The number of barriers that the block passed, or -1 if its threads stopped at different ones.
define i64 @run_block(ptr %orders, i64 %threads) {{
entry:
  br label %round
round:
  %passed = phi i64 [0, %entry], [%passed.next, %together]
  %which = urem i64 %passed, {ORDERS}
  %start = mul i64 %which, %threads
  %order = getelementptr i64, ptr %orders, i64 %start
  br label %turn
turn:
  %k = phi i64 [0, %round], [%k.next, %agreed]
  %thread.p = getelementptr i64, ptr %order, i64 %k
  %thread = load i64, ptr %thread.p
  store volatile i64 %thread, ptr @state
  %own = call ptr @context(i64 %thread)
  call i32 @swapcontext(ptr @scheduler, ptr %own)
  %leader = load i64, ptr %order
  %site.p = call ptr @site(i64 %thread)
  %first.p = call ptr @site(i64 %leader)
  %site = load ptr, ptr %site.p
  %first = load ptr, ptr %first.p
  %is_same = icmp eq ptr %site, %first
  br i1 %is_same, label %agreed, label %apart
agreed:
  %k.next = add i64 %k, 1
  %has_more = icmp slt i64 %k.next, %threads
  br i1 %has_more, label %turn, label %together
together:
  %passed.next = add i64 %passed, 1
  %has_ended = icmp eq ptr %site, null
  br i1 %has_ended, label %end, label %round
apart:
  ret i64 -1
end:
  ret i64 %passed
}}
"""


def _start(count):
    """Where each thread begins."""
    loads = "\n".join(
        f"%p{k} = getelementptr ptr, ptr %all, i64 {k}\n%a{k} = load ptr, ptr %p{k}"
        for k in range(count)
    )
    return f"""define void @start() {{
      %all = load ptr, ptr getelementptr (%State, ptr @state, i32 0, i32 5)
      {loads}
      call void @solve({", ".join(f"ptr %a{k}" for k in range(count))})
      call void @stop_at(ptr null)
      unreachable
    }}"""


_lock = threading.Lock()


@functools.lru_cache(maxsize=16)
def _engine(text, count):
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    text = re.sub("ptx_kernel |__nv_|alwaysinline", "", text) + _SCHEDULER + _start(count)
    module = llvm.parse_assembly(text, llvm.create_context())
    module.verify()
    machine = llvm.Target.from_default_triple().create_target_machine(opt=0, jit=True)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


def _once(kernel, blocks, arrays, shapes, seed):
    """The results, each of which has had a margin on either side that must not change."""
    engine, libc = _engine(kernel.text, len(arrays) + len(shapes)), ctypes.CDLL(None)
    rubbish = 0x7F if seed else 0xFF  # a huge number, and NaN
    wide = [np.full(a.size * a.dtype.itemsize + 2 * MARGIN, rubbish, np.uint8) for a in shapes]
    results = [
        a[MARGIN:-MARGIN].view(like.dtype).reshape(like.shape)
        for a, like in zip(wide, shapes, strict=True)
    ]
    parameters = np.array([a.ctypes.data for a in (*arrays, *results)])
    orders = np.random.default_rng(0).permuted(np.tile(range(kernel.threads), (ORDERS, 1)), axis=1)
    orders = np.ascontiguousarray(orders[:, :: -1 if seed else 1])
    contexts = np.zeros((kernel.threads, CONTEXT // 8), np.int64)
    stacks, sites = np.empty((kernel.threads, STACK), np.uint8), np.zeros(kernel.threads, np.int64)
    state = (ctypes.c_int64 * 6).from_address(engine.get_global_value_address("state"))
    start = ctypes.c_void_p(engine.get_function_address("start"))
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)
    for block in range(blocks)[:: -1 if seed else 1]:
        state[1:] = [block, blocks, *(a.ctypes.data for a in (contexts, sites, parameters))]
        stacks[:, -(2**15) :] = rubbish
        for context, stack in zip(contexts, stacks, strict=True):
            libc.getcontext(ctypes.c_void_p(context.ctypes.data))
            context[[2, 4]] = stack.ctypes.data, STACK  # as Linux lays out `uc_stack`
            libc.makecontext(ctypes.c_void_p(context.ctypes.data), start, 0)
        run_block = signature(engine.get_function_address("run_block"))
        passed = run_block(orders.ctypes.data, kernel.threads)
        assert passed >= 0, "the threads of a block wait at different barriers"
    is_kept = (np.all(a[:MARGIN] == rubbish) and np.all(a[-MARGIN:] == rubbish) for a in wide)
    assert all(is_kept), "the kernel wrote outside an array"
    return results


@contextlib.contextmanager
def _with_subnormal_numbers():
    """A GPU has them, and XLA's threads on a CPU take them for zero."""
    libm, before = ctypes.CDLL("libm.so.6"), ctypes.create_string_buffer(256)
    libm.fegetenv(before)
    libm.fesetenv(ctypes.c_void_p(-1))  # FE_DFL_ENV
    try:
        yield
    finally:
        libm.fesetenv(before)


def run(kernel, blocks, arrays, shapes):
    """The results, the last of which is scratch."""
    arrays = [np.asarray(a).copy() for a in arrays]
    with _lock, _with_subnormal_numbers():
        found, again = (_once(kernel, blocks, arrays, shapes, seed) for seed in (0, 1))
    calls = arrays[1][0]
    for one, other in zip(found[:-1], again, strict=False):
        is_same = one[:, :calls].tobytes() == other[:, :calls].tobytes()
        assert is_same, "the results depend on the order of the threads, or on rubbish"
    return found


def launch(kernel, _ptx, blocks, arrays, shapes):
    """In place of the package's own."""

    def fill(_context, outputs, *inputs):
        for output, found in zip(outputs, run(kernel, blocks, inputs, shapes), strict=True):
            np.asarray(output)[...] = found

    return buffer_callback(fill, list(shapes))(*arrays)
