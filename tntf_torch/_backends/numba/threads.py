"""Runs a Numba kernel on torch's own threads, safely from any Python thread or forked process.

Numba's `parallel=True` would start a second pool. Idle OpenMP threads spin, so the two pools would
take the cores from each other at every switch between a kernel and a torch operation.
"""

import ctypes
import operator
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from types import FunctionType
from typing import Any

import torch
from llvmlite import ir
from numba import types

from ..._tensors.internals import torch_library_path
from ..failures import wrap_numba_errors
from .internals import VOID_POINTER, emit_call, field_address, stack_record
from .kernels.layout import serial
from .kernels.vectors import intrinsic

# Below this many pixels a thread costs more to wake than it saves.
_PIXELS_PER_THREAD = 4096
# A learned solve takes turns among this many shapes of scratch space.
_KEPT_SPACES = 4

_local = threading.local()
_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    # OpenMP's threads do not survive a fork, so a child keeps to one thread.
    os.register_at_fork(after_in_child=_note_fork)


@cache
def _team_starter() -> int | None:
    """The address of GOMP_parallel in the OpenMP library that torch uses, if it has one."""
    try:
        return ctypes.cast(ctypes.CDLL(torch_library_path()).GOMP_parallel, ctypes.c_void_p).value
    except (OSError, AttributeError):
        return None


def _team_call(kernel: Any) -> Any:
    @intrinsic
    def call(_: Any, starter: Any, threads: Any, parts: Any, scratch: Any, arguments: Any) -> Any:
        kinds = (types.intp, types.intp, scratch.copy(ndim=2), *arguments)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            word, pointer = values[2].type, VOID_POINTER
            shared = stack_record(builder, [word(0), *values[2:]])
            name = builder.module.get_unique_name("worker")
            worker = ir.Function(builder.module, ir.FunctionType(ir.VoidType(), [pointer]), name)
            worker.linkage = "internal"

            # Each thread takes the next part until none is left.
            inner = ir.IRBuilder(worker.append_basic_block())
            take, work, leave = (worker.append_basic_block() for _ in range(3))
            slot = inner.bitcast(worker.args[0], shared.type)
            count, spaces, rest = (inner.load(field_address(inner, slot, field)) for field in (1, 2, 3))
            inner.branch(take)
            inner.position_at_end(take)
            part = inner.atomic_rmw("add", field_address(inner, slot, 0), word(1), "monotonic")
            inner.cbranch(inner.icmp_signed("<", part, count), work, leave)
            inner.position_at_end(work)
            rows = context.get_function(operator.getitem, kinds[2](scratch, types.intp))(inner, [spaces, part])
            emit_call(context, inner, kernel, types.none(*kinds), [part, count, rows], rest)
            inner.branch(take)
            inner.position_at_end(leave)
            inner.ret_void()

            unsigned = ir.IntType(32)
            kind = ir.FunctionType(ir.VoidType(), [worker.type, pointer, unsigned, unsigned])
            given = [worker, builder.bitcast(shared, pointer), builder.trunc(values[1], unsigned), unsigned(0)]
            builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)

        return types.void(types.intp, types.intp, types.intp, scratch, arguments), generate

    return call


def _in_team(starter: int, threads: int, scratch: Any, *arguments: Any) -> None:
    team_call(starter, threads, len(scratch), scratch, arguments)  # type: ignore[name-defined]  # noqa: F821


@cache
def _compile_for_team(kernel: Any) -> Callable[..., None]:
    """`_in_team` for one kernel. Numba's disk cache cannot key a closure over a kernel, but it can a global."""
    # Filed under the kernel's source, where the disk cache keeps the kernel too.
    source = kernel.py_func.__code__
    code = _in_team.__code__.replace(co_filename=source.co_filename, co_firstlineno=source.co_firstlineno)
    function = FunctionType(code, {**globals(), "team_call": _team_call(kernel)})
    function.__qualname__ = f"{kernel.__name__}_threaded"
    return serial(function)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count())


def scratch(shape: tuple[int, ...], dtype: torch.dtype) -> Any:
    """This Python thread's scratch space. It starts as zeros, because spare lanes are computed on too."""
    if not hasattr(_local, "allocate"):
        _local.allocate = lru_cache(_KEPT_SPACES)(
            lambda *size, dtype: torch.zeros(size, dtype=dtype, device="cpu").numpy()
        )
    return _local.allocate(*shape, dtype=dtype)


def thread_count(pixels: int) -> int:
    return 1 if _forked else max(1, min(torch.get_num_threads(), pixels // _PIXELS_PER_THREAD))


@wrap_numba_errors()
def run(kernel: Callable[..., None], scratch: Any, *arguments: Any) -> None:
    """Call `kernel(part, parts, scratch[part], *arguments)` for every part of `scratch`."""
    parts = len(scratch)
    if parts == 1:
        kernel(0, 1, scratch[0], *arguments)
    elif starter := _team_starter():
        _compile_for_team(kernel)(starter, torch.get_num_threads(), scratch, *arguments)
    else:
        list(_pool().map(lambda part: kernel(part, parts, scratch[part], *arguments), range(parts)))
