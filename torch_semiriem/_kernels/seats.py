"""A kernel's side of `threads.launch`: calling the other threads in, and dividing the work.

A team is three integers: the next piece, the next seat, and the address of `GOMP_parallel` while
the others are still to be called.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_semiriem._kernels.simd import INT32, INT64


@intrinsic
def take(typing: Any, team: Any) -> Any:
    """The number of the next piece of work."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        piece = context.make_array(team)(context, builder, values[0]).data
        return builder.atomic_rmw("add", piece, INT64(1), "monotonic")

    return types.int64(team), lower


@intrinsic
def take_seat(typing: Any, team: Any) -> Any:
    """This thread's number. It must be the kernel's own first call.

    The first call has OpenMP run the kernel on all threads, and so returns when the work is done.
    Threads that came through Python would queue for the GIL, as they start and again as they end.
    """

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        data = context.make_array(team)(context, builder, values[0]).data
        seat, pending = (builder.gep(data, [INT64(place)]) for place in (1, 2))
        address = builder.load(pending)
        with builder.if_then(cgutils.is_not_null(builder, address)):
            builder.store(INT64(0), pending)
            given = [*_same_call(builder), INT32(0), INT32(0)]
            kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
            builder.call(builder.inttoptr(address, kind.as_pointer()), given)
        return builder.atomic_rmw("add", seat, INT64(1), "monotonic")

    return types.int64(team), lower


def _same_call(builder: ir.IRBuilder) -> tuple[ir.Function, ir.Value]:
    """A function of one pointer, and the pointer, that repeat the call to the running kernel."""
    kernel = builder.function
    frame = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, kernel.args))
    kind = ir.FunctionType(ir.VoidType(), [frame.type])
    task = ir.Function(builder.module, kind, f"{kernel.name}.task")
    task.linkage = "internal"
    body = ir.IRBuilder(task.append_basic_block())
    body.call(kernel, cgutils.unpack_tuple(body, body.load(task.args[0])), attrs=["noinline"])
    body.ret_void()
    return task, frame
