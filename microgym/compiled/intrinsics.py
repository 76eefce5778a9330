"""Instructions of the processor that numba has no function for."""

from typing import Any

from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils

_INT = ir.IntType(32)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _prefetch(_: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(address, kind.args[0]), *map(_INT, (0, 3, 1))])

    return types.none(array, types.int64), generate


def _add(_: Any, counters: Any, at: Any, change: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.atomic_rmw("add", address, arguments[2], "seq_cst")

    return types.int64(counters, types.int64, types.int64), generate


def _load(_: Any, counters: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, arguments), "acquire", 8)

    return types.int64(counters, types.int64), generate


def _replace(_: Any, counters: Any, at: Any, old: Any, new: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.extract_value(builder.cmpxchg(address, *arguments[2:], "seq_cst"), 1)

    return types.boolean(counters, types.int64, types.int64, types.int64), generate


# (array, at): start to bring an entry of the flattened array into the cache. It need not exist.
prefetch = (lambda array, at: None) if config.DISABLE_JIT else extending.intrinsic(_prefetch)
atomic_load, atomic_add = extending.intrinsic(_load), extending.intrinsic(_add)
# (counters, at, old, new): True if the counter was `old`, and is now `new`.
atomic_replace = extending.intrinsic(_replace)
