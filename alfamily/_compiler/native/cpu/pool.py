"""Share the groups of a call among the threads of XLA's pool.

The caller works too, and then waits only for groups that another thread has begun. So a pool that
is busy costs nothing. A helper may get its turn long after the call has ended, and the program's
code has been freed. That is why the job is on the heap, and this code stays for good.

Each thread allocates its own memory. One block for them all would be too large for `malloc` to
keep, and its pages would be mapped again at every call.
"""

import functools
import time

from . import llvm
from .handler import TYPES

LEAST_SHARED = 50_000  # nanoseconds of work that is left, for which it pays to wake a thread
# Places in the table of functions that `XLA_FFI_Api` ends with.
_NEW_ERROR, _DESTROY_ERROR, _SCHEDULE, _THREAD_COUNT = 0, 2, 11, 12
_RESOURCE_EXHAUSTED = 8
_FROM_LIBC = ("malloc", "free", "sched_yield", "clock_gettime")

_XLA = f"""
%Request = type {{i64, ptr, ptr, ptr, ptr}} ; size, extension, and up to three arguments

define internal ptr @call_xla(ptr %frame, i64 %place, i64 %size, ptr %a, ptr %b, ptr %c) nounwind {{
  %request = alloca %Request
  %request.1 = insertvalue %Request zeroinitializer, i64 %size, 0
  %request.2 = insertvalue %Request %request.1, ptr %a, 2
  %request.3 = insertvalue %Request %request.2, ptr %b, 3
  %request.4 = insertvalue %Request %request.3, ptr %c, 4
  store %Request %request.4, ptr %request
  %api.p = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api.p
  %function.p = getelementptr %Api, ptr %api, i32 0, i32 4, i64 %place
  %function = load ptr, ptr %function.p
  %error = call ptr %function(ptr %request)
  ret ptr %error
}}

; Whether there is a pool, and it did what was asked.
define internal i1 @call_pool(ptr %frame, i64 %place, i64 %size, ptr %a, ptr %b) nounwind {{
entry:
  %context.p = getelementptr %Frame, ptr %frame, i32 0, i32 3
  %context = load ptr, ptr %context.p
  %error = call ptr @call_xla(ptr %frame, i64 %place, i64 %size, ptr %context, ptr %a, ptr %b)
  %is_done = icmp eq ptr %error, null
  br i1 %is_done, label %end, label %refused
refused:
  call ptr @call_xla(ptr %frame, i64 {_DESTROY_ERROR}, i64 24, ptr %error, ptr null, ptr null)
  br label %end
end:
  ret i1 %is_done
}}

@message = private constant [30 x i8] c"no memory for the native code\\00"
define internal ptr @out_of_memory(ptr %frame) nounwind {{
  %code = inttoptr i64 {_RESOURCE_EXHAUSTED} to ptr
  %new = call ptr @call_xla(ptr %frame, i64 {_NEW_ERROR}, i64 32, ptr @message, ptr %code, ptr null)
  ret ptr %new
}}
"""

_JOBS = f"""
%Job = type {{i64, i64, i64, %Call}} ; the groups begun, those ended, and the threads that hold it
%Call = type {{ptr, ptr, i64, i64}}  ; frame, code, groups, bytes for a thread
declare ptr @alfamily_malloc(i64)
declare void @alfamily_free(ptr)
declare i32 @alfamily_sched_yield()
declare i32 @alfamily_clock_gettime(i32, ptr)

define internal %Call @call_of(ptr %job) nounwind {{
  %call.p = getelementptr %Job, ptr %job, i32 0, i32 3
  %call = load %Call, ptr %call.p
  ret %Call %call
}}

; Whether a group was left.
define internal i1 @run_one(ptr %job, ptr %memory, i1 %is_fresh) nounwind {{
entry:
  %call = call %Call @call_of(ptr %job)
  %groups = extractvalue %Call %call, 2
  %group = atomicrmw add ptr %job, i64 1 monotonic
  %is_one = icmp slt i64 %group, %groups
  br i1 %is_one, label %run, label %end
run:
  %frame = extractvalue %Call %call, 0
  %code = extractvalue %Call %call, 1
  call void %code(ptr %frame, ptr %memory, i64 %group, i1 %is_fresh)
  %ended.p = getelementptr %Job, ptr %job, i32 0, i32 1
  atomicrmw add ptr %ended.p, i64 1 release
  br label %end
end:
  ret i1 %is_one
}}

define internal void @run_the_rest(ptr %job, ptr %memory, i1 %starts_fresh) nounwind {{
entry:
  br label %next
next:
  %is_fresh = phi i1 [%starts_fresh, %entry], [false, %next]
  %was_one = call i1 @run_one(ptr %job, ptr %memory, i1 %is_fresh)
  br i1 %was_one, label %next, label %end
end:
  call void @alfamily_free(ptr %memory)
  ret void
}}

define internal void @let_go(ptr %job) nounwind {{
entry:
  %holders.p = getelementptr %Job, ptr %job, i32 0, i32 2
  %holders = atomicrmw sub ptr %holders.p, i64 1 acq_rel
  %is_last = icmp eq i64 %holders, 1
  br i1 %is_last, label %free, label %end
free:
  call void @alfamily_free(ptr %job)
  br label %end
end:
  ret void
}}

define internal void @help(ptr %job) nounwind {{
entry:
  %call = call %Call @call_of(ptr %job)
  %bytes = extractvalue %Call %call, 3
  %memory = call ptr @alfamily_malloc(i64 %bytes)
  %has_none = icmp eq ptr %memory, null
  br i1 %has_none, label %end, label %work
work:
  call void @run_the_rest(ptr %job, ptr %memory, i1 true)
  br label %end
end:
  call void @let_go(ptr %job)
  ret void
}}

; Whether the groups beside one of the caller's, at that pace, are worth sharing. If so, it asks.
define internal i1 @ask_for_help(ptr %frame, ptr %job, i64 %groups, i64 %pace) nounwind {{
entry:
  %threads.p = alloca i64
  %others = sub i64 %groups, 1
  %work = mul i64 %others, %pace
  %pays = icmp sge i64 %work, {LEAST_SHARED}
  br i1 %pays, label %count, label %end
count:
  store i64 1, ptr %threads.p
  call i1 @call_pool(ptr %frame, i64 {_THREAD_COUNT}, i64 32, ptr %threads.p, ptr null)
  %threads = load i64, ptr %threads.p
  %most = call i64 @llvm.smin.i64(i64 %threads, i64 %groups)
  %holders.p = getelementptr %Job, ptr %job, i32 0, i32 2
  br label %next
next:
  %working = phi i64 [1, %count], [%more, %ask]
  %wants_more = icmp slt i64 %working, %most
  br i1 %wants_more, label %ask, label %end
ask:
  %more = add i64 %working, 1
  atomicrmw add ptr %holders.p, i64 1 monotonic
  %will_come = call i1 @call_pool(ptr %frame, i64 {_SCHEDULE}, i64 40, ptr @help, ptr %job)
  br i1 %will_come, label %next, label %refused
refused:
  call void @let_go(ptr %job)
  br label %end
end:
  ret i1 %pays
}}
declare i64 @llvm.smin.i64(i64, i64)

define internal i64 @nanoseconds() nounwind {{
  %time.p = alloca [2 x i64]
  call i32 @alfamily_clock_gettime(i32 {{clock}}, ptr %time.p)
  %time = load [2 x i64], ptr %time.p
  %seconds = extractvalue [2 x i64] %time, 0
  %rest = extractvalue [2 x i64] %time, 1
  %whole = mul i64 %seconds, 1000000000
  %now = add i64 %whole, %rest
  ret i64 %now
}}

define ptr @share(ptr %frame, ptr %code, i64 %groups, i64 %bytes, ptr %pace.p) nounwind {{
entry:
  %job = call ptr @alfamily_malloc(i64 56)
  %memory = call ptr @alfamily_malloc(i64 %bytes)
  %no_job = icmp eq ptr %job, null
  %no_memory = icmp eq ptr %memory, null
  %lacks_one = or i1 %no_job, %no_memory
  br i1 %lacks_one, label %fail, label %begin
fail:
  call void @alfamily_free(ptr %job)
  call void @alfamily_free(ptr %memory)
  %error = call ptr @out_of_memory(ptr %frame)
  ret ptr %error
begin:
  %job.1 = insertvalue %Job {{i64 0, i64 0, i64 1, %Call zeroinitializer}}, ptr %frame, 3, 0
  %job.2 = insertvalue %Job %job.1, ptr %code, 3, 1
  %job.3 = insertvalue %Job %job.2, i64 %groups, 3, 2
  %job.4 = insertvalue %Job %job.3, i64 %bytes, 3, 3
  store %Job %job.4, ptr %job
  %last_pace = load atomic i64, ptr %pace.p monotonic, align 8
  %has_asked = call i1 @ask_for_help(ptr %frame, ptr %job, i64 %groups, i64 %last_pace)
  %before = call i64 @nanoseconds()
  call i1 @run_one(ptr %job, ptr %memory, i1 true)
  %after = call i64 @nanoseconds()
  %pace = sub i64 %after, %before
  store atomic i64 %pace, ptr %pace.p monotonic, align 8
  %left = sub i64 %groups, 1
  %unshared = select i1 %has_asked, i64 0, i64 %left
  call i1 @ask_for_help(ptr %frame, ptr %job, i64 %unshared, i64 %pace)
  call void @run_the_rest(ptr %job, ptr %memory, i1 false)
  %ended.p = getelementptr %Job, ptr %job, i32 0, i32 1
  br label %look
look:
  %ended = load atomic i64, ptr %ended.p acquire, align 8
  %is_over = icmp eq i64 %ended, %groups
  br i1 %is_over, label %end, label %wait
wait:
  call i32 @alfamily_sched_yield()
  br label %look
end:
  call void @let_go(ptr %job)
  ret ptr null
}}
"""


@functools.cache
def provide_share() -> llvm.Library:
    """`@alfamily_share(frame, code, groups, bytes, pace)` calls `code` once for each group.

    That is `code(frame, memory, group, is_fresh)`, where the last is true for a thread's first.
    `pace` is where the program keeps the nanoseconds that a group last took. It gives XLA's error.
    """
    text = TYPES + _XLA + _JOBS.replace("{clock}", str(time.CLOCK_MONOTONIC))
    library = llvm.Library(llvm.object_code(text), _FROM_LIBC)
    llvm.provide("share", library.address("share"))
    return library
