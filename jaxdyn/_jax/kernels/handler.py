"""The function by which XLA calls a kernel on a CPU, and which shares the cells among XLA's own threads.

Users have no C compiler, so it is written in IR, with the layout of the structures in `xla/ffi/api/c_api.h`.
"""

import functools
import re
from pathlib import Path

import jax

from .ir import Code, Target


@functools.cache
def interface_version() -> tuple[int, int]:
    """The version of the foreign function interface, from the header that jaxlib ships."""
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    major, minor = re.findall(r"#define XLA_FFI_API_M[AI][JN]OR (\d+)", header)
    return int(major), int(minor)


# The members of XLA's structures, up to the last that is used. Each begins with its size and a list of extensions.
_STRUCTURES = """
%Extension = type { i64, i32, ptr, ptr }        ; type, next, metadata
%Version = type { i64, ptr, i32, i32 }          ; major, minor
%Metadata = type { i64, %Version, i32 }         ; traits
%List = type { i64, ptr, i64, ptr, ptr }        ; length, types, buffers
%Buffer = type { i64, ptr, i32, ptr }           ; type, data
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List }  ; API, context, stage, arguments, results
%Api = type { i64, ptr, %Version, ptr, [12 x ptr] }      ; function 2 destroys an error, and 11 schedules a task
%Task = type { i64, ptr, ptr, ptr, ptr }        ; context, function, data
%Error = type { i64, ptr, ptr }
"""
_ARGUMENTS, _RESULTS = 0, 1  # the two lists of a frame


def handler_of(code: Code, target: Target, arguments: int, outputs: int) -> str:
    """`@handler`, whose buffers are `(count, share, threads)`, the arguments, the outputs and the scratch.

    The threads take `share` cells at a time from one job. The caller works too, and waits only for cells that others
    have begun, so a busy pool cannot block it. A helper may then start late: whoever leaves the job last frees it.
    """
    count, (major, minor) = arguments + outputs + 1, interface_version()
    places = [*((_ARGUMENTS, i + 1) for i in range(arguments)), *((_RESULTS, i) for i in range(outputs + 1))]
    copies = "\n".join(
        f"  %data{i} = call ptr @data(ptr %frame, i32 {side}, i64 {place})\n"
        f"  %data{i}.at = getelementptr %Job, ptr %job, i32 0, i32 6, i32 {i}\n"
        f"  store ptr %data{i}, ptr %data{i}.at"
        for i, (side, place) in enumerate(places)
    )
    loads = "\n".join(
        f"  %data{i}.at = getelementptr %Job, ptr %job, i32 0, i32 6, i32 {i}\n  %data{i} = load ptr, ptr %data{i}.at"
        for i in range(count)
    )
    buffers = ", ".join(f"ptr %data{i}" for i in range(count - 1))
    return f"""{_STRUCTURES}
%Job = type {{ i64, i64, i64, i64, i64, i64, [{count} x ptr] }}  ; count, share, taken, finished, joined, users
declare ptr @malloc(i64)
declare void @free(ptr)
declare i32 @sched_yield()

define internal ptr @data(ptr %frame, i32 %side, i64 %place) {{
  %lists = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %buffers.at = getelementptr %List, ptr %lists, i32 %side, i32 4
  %buffers = load ptr, ptr %buffers.at
  %buffer.at = getelementptr ptr, ptr %buffers, i64 %place
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data.at
  ret ptr %data
}}

define internal void @work(ptr %job) noinline #0 {{
entry:
{loads}
  %count = load i64, ptr %job
  %share.at = getelementptr %Job, ptr %job, i32 0, i32 1
  %share = load i64, ptr %share.at
  %taken.at = getelementptr %Job, ptr %job, i32 0, i32 2
  %finished.at = getelementptr %Job, ptr %job, i32 0, i32 3
  %joined.at = getelementptr %Job, ptr %job, i32 0, i32 4
  %thread = atomicrmw add ptr %joined.at, i64 1 seq_cst
  %offset = mul i64 %thread, {target.interleaved * code.scratch_bytes}
  %scratch = getelementptr i8, ptr %data{count - 1}, i64 %offset
  br label %take
take:
  %begin = atomicrmw add ptr %taken.at, i64 %share seq_cst
  %beyond = add i64 %begin, %share
  %is.whole = icmp slt i64 %beyond, %count
  %end = select i1 %is.whole, i64 %beyond, i64 %count
  %is.left = icmp slt i64 %begin, %count
  br i1 %is.left, label %compute, label %done
compute:
  %first = phi i64 [%begin, %take], [%next, %compute]
  call void @cells(i64 %first, i64 %count, ptr %scratch, i32 0, {buffers}) noinline
  %next = add i64 %first, {target.width}
  %goes.on = icmp slt i64 %next, %end
  br i1 %goes.on, label %compute, label %report
report:
  %computed = sub i64 %end, %begin
  atomicrmw add ptr %finished.at, i64 %computed seq_cst
  br label %take
done:
  ret void
}}

define internal void @leave(ptr %job) {{
  %users.at = getelementptr %Job, ptr %job, i32 0, i32 5
  %users = atomicrmw sub ptr %users.at, i64 1 seq_cst
  %is.last = icmp eq i64 %users, 1
  br i1 %is.last, label %last, label %done
last:
  call void @free(ptr %job)
  br label %done
done:
  ret void
}}

define internal void @help(ptr %job) {{
  call void @work(ptr %job)
  call void @leave(ptr %job)
  ret void
}}

define internal void @schedule(ptr %frame, ptr %job) {{
  %task = alloca %Task
  %destroy = alloca %Error
  %api.at = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api.at
  %context.at = getelementptr %Frame, ptr %frame, i32 0, i32 3
  %context = load ptr, ptr %context.at
  %with.context = insertvalue %Task {{ i64 40, ptr null, ptr null, ptr @help, ptr null }}, ptr %context, 2
  %with.job = insertvalue %Task %with.context, ptr %job, 4
  store %Task %with.job, ptr %task
  %schedule.at = getelementptr %Api, ptr %api, i32 0, i32 4, i32 11
  %schedule = load ptr, ptr %schedule.at
  %error = call ptr %schedule(ptr %task)
  %is.ok = icmp eq ptr %error, null
  br i1 %is.ok, label %done, label %no.pool
no.pool:
  %with.error = insertvalue %Error {{ i64 24, ptr null, ptr null }}, ptr %error, 2
  store %Error %with.error, ptr %destroy
  %destroy.at = getelementptr %Api, ptr %api, i32 0, i32 4, i32 2
  %destroy.error = load ptr, ptr %destroy.at
  call void %destroy.error(ptr %destroy)
  call void @leave(ptr %job)
  br label %done
done:
  ret void
}}

define ptr @handler(ptr %frame) {{
entry:
  %extension.at = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %is.plain = icmp eq ptr %extension, null
  br i1 %is.plain, label %run, label %extended
extended:
  %kind.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %kind = load i32, ptr %kind.at
  %asks.metadata = icmp eq i32 %kind, 1
  br i1 %asks.metadata, label %describe, label %run
describe:
  %metadata.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  store %Version {{ i64 24, ptr null, i32 {major}, i32 {minor} }}, ptr %version.at
  %traits.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 2
  store i32 0, ptr %traits.at
  ret ptr null
run:
  %plan = call ptr @data(ptr %frame, i32 0, i64 0)
  %count = load i64, ptr %plan, align 4
  %share.at = getelementptr i64, ptr %plan, i64 1
  %share = load i64, ptr %share.at, align 4
  %threads.at = getelementptr i64, ptr %plan, i64 2
  %threads = load i64, ptr %threads.at, align 4
  %job = call ptr @malloc(i64 {8 * (6 + count)})
  %with.count = insertvalue [6 x i64] zeroinitializer, i64 %count, 0
  %with.share = insertvalue [6 x i64] %with.count, i64 %share, 1
  %with.users = insertvalue [6 x i64] %with.share, i64 %threads, 5
  store [6 x i64] %with.users, ptr %job
{copies}
  br label %hire
hire:
  %hired = phi i64 [1, %run], [%one.more, %hire.one]
  %needs.more = icmp slt i64 %hired, %threads
  br i1 %needs.more, label %hire.one, label %own.part
hire.one:
  call void @schedule(ptr %frame, ptr %job)
  %one.more = add i64 %hired, 1
  br label %hire
own.part:
  call void @work(ptr %job)
  %finished.at = getelementptr %Job, ptr %job, i32 0, i32 3
  br label %wait
wait:
  %finished = load atomic i64, ptr %finished.at seq_cst, align 8
  %is.finished = icmp eq i64 %finished, %count
  br i1 %is.finished, label %done, label %yield
yield:
  call i32 @sched_yield()
  br label %wait
done:
  call void @leave(ptr %job)
  ret ptr null
}}"""
