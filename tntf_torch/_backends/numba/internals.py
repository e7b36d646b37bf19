"""Every use of a private Numba interface. Look here first when a new Numba breaks something."""

from typing import Any

from numba import config
from numba.core import cgutils, codegen

# The threads would fight over the reference counters of the shared arrays.
WITHOUT_REFERENCE_COUNTS: dict[str, Any] = {"_nrt": False}
VOID_POINTER = cgutils.voidptr_t
declare_function, stack_slot = cgutils.get_or_insert_function, cgutils.alloca_once


def cpu_features() -> str:
    """Those that Numba compiles for, and keys its disk cache by."""
    chosen = getattr(config, "CPU_FEATURES", None)
    return codegen.get_host_cpu_features() if chosen is None else chosen


def array_start(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def stack_record(builder: Any, fields: list[Any]) -> Any:
    return cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, fields))


def field_address(builder: Any, record: Any, field: int) -> Any:
    return cgutils.gep_inbounds(builder, record, 0, field)


def emit_call(context: Any, builder: Any, kernel: Any, signature: Any, first: list[Any], rest: Any) -> None:
    """Link `kernel` in, and call it on the values `first` and those in the tuple `rest`."""
    compiled = kernel.get_compile_result(signature)
    context.add_linking_libs([compiled.library])
    arguments = [*first, *cgutils.unpack_tuple(builder, rest)]
    context.call_internal_no_propagate(builder, compiled.fndesc, compiled.signature, arguments)
