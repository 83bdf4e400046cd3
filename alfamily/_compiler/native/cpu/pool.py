"""Share the groups of a call among the threads of XLA's pool.

The caller works too, and then waits only for groups that another thread has begun. So a pool that
is busy costs nothing. A helper may get its turn long after the call has ended, and the program's
code has been freed. That is why the job is on the heap, and this code stays for good.
"""

import functools

from . import llvm
from .handler import TYPES

# Places in the table of functions that `XLA_FFI_Api` ends with.
_DESTROY_ERROR, _SCHEDULE = 2, 11

_TEXT = f"""{TYPES}
%Job = type {{i64, i64, i64, i64, i64, ptr, ptr}} ; begun, ended, workers, users; and as given
%Task = type {{i64, ptr, ptr, ptr, ptr}}          ; size, extension, context, function, its argument
%Error = type {{i64, ptr, ptr}}                   ; size, extension, the error
declare ptr @alfamily_malloc(i64)
declare void @alfamily_free(ptr)
declare i32 @alfamily_sched_yield()

define internal void @work(ptr %job) nounwind {{
entry:
  %fields = load %Job, ptr %job
  %groups = extractvalue %Job %fields, 4
  %frame = extractvalue %Job %fields, 5
  %code = extractvalue %Job %fields, 6
  %ended.p = getelementptr %Job, ptr %job, i32 0, i32 1
  %workers.p = getelementptr %Job, ptr %job, i32 0, i32 2
  %worker = atomicrmw add ptr %workers.p, i64 1 monotonic
  br label %take
take:
  %is_fresh = phi i1 [true, %entry], [false, %run]
  %group = atomicrmw add ptr %job, i64 1 monotonic
  %is_one = icmp slt i64 %group, %groups
  br i1 %is_one, label %run, label %end
run:
  call void %code(ptr %frame, i64 %worker, i64 %group, i1 %is_fresh)
  atomicrmw add ptr %ended.p, i64 1 release
  br label %take
end:
  ret void
}}

define internal void @leave(ptr %job) nounwind {{
entry:
  %users.p = getelementptr %Job, ptr %job, i32 0, i32 3
  %users = atomicrmw sub ptr %users.p, i64 1 acq_rel
  %is_last = icmp eq i64 %users, 1
  br i1 %is_last, label %free, label %end
free:
  call void @alfamily_free(ptr %job)
  br label %end
end:
  ret void
}}

define internal void @help(ptr %job) nounwind {{
  call void @work(ptr %job)
  call void @leave(ptr %job)
  ret void
}}

define internal void @ask_for_help(ptr %frame, ptr %job) nounwind {{
entry:
  %task = alloca %Task
  %api.p = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api.p
  %context.p = getelementptr %Frame, ptr %frame, i32 0, i32 3
  %context = load ptr, ptr %context.p
  %task.1 = insertvalue %Task {{i64 40, ptr null, ptr null, ptr @help, ptr null}}, ptr %context, 2
  %task.2 = insertvalue %Task %task.1, ptr %job, 4
  store %Task %task.2, ptr %task
  %schedule.p = getelementptr %Api, ptr %api, i32 0, i32 4, i32 {_SCHEDULE}
  %schedule = load ptr, ptr %schedule.p
  %error = call ptr %schedule(ptr %task)
  %has_pool = icmp eq ptr %error, null
  br i1 %has_pool, label %end, label %alone
alone:
  %dropped = insertvalue %Error {{i64 24, ptr null, ptr null}}, ptr %error, 2
  store %Error %dropped, ptr %task
  %destroy.p = getelementptr %Api, ptr %api, i32 0, i32 4, i32 {_DESTROY_ERROR}
  %destroy = load ptr, ptr %destroy.p
  call void %destroy(ptr %task)
  call void @leave(ptr %job)
  br label %end
end:
  ret void
}}

define void @share(ptr %frame, ptr %code, i64 %groups, i64 %workers) nounwind {{
entry:
  %job = call ptr @alfamily_malloc(i64 56)
  %job.1 = insertvalue %Job zeroinitializer, i64 %workers, 3
  %job.2 = insertvalue %Job %job.1, i64 %groups, 4
  %job.3 = insertvalue %Job %job.2, ptr %frame, 5
  %job.4 = insertvalue %Job %job.3, ptr %code, 6
  store %Job %job.4, ptr %job
  %ended.p = getelementptr %Job, ptr %job, i32 0, i32 1
  br label %count
count:
  %k = phi i64 [1, %entry], [%k.next, %ask]
  %wants_more = icmp slt i64 %k, %workers
  br i1 %wants_more, label %ask, label %work
ask:
  call void @ask_for_help(ptr %frame, ptr %job)
  %k.next = add i64 %k, 1
  br label %count
work:
  call void @work(ptr %job)
  br label %look
look:
  %ended = load atomic i64, ptr %ended.p acquire, align 8
  %is_over = icmp eq i64 %ended, %groups
  br i1 %is_over, label %end, label %wait
wait:
  call i32 @alfamily_sched_yield()
  br label %look
end:
  call void @leave(ptr %job)
  ret void
}}
"""


@functools.cache
def provide_share() -> llvm.Library:
    """`@alfamily_share(frame, code, groups, workers)` calls `code` once for each group.

    That is `code(frame, worker, group, is_fresh)`, where the last is true for a worker's first.
    """
    library = llvm.Library(llvm.object_code(_TEXT), ("malloc", "free", "sched_yield"))
    llvm.provide("share", library.address("share"))
    return library
