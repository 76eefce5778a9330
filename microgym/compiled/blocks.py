"""Named tuples of arrays that compiled code reaches through one pointer.

numba passes a tuple as every word of every array in it. With some forty arrays, that took most of
a step's time, and of the compiler's. Compiled code reads `block[index].field` as Python does.
"""

import operator
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, Generic, Self, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

_Tables = TypeVar("_Tables", bound=tuple[Any, ...])
_CACHE_LINE = 64  # bytes
_WORD = ir.IntType(64)


def _arrays(tables: Any) -> Iterator[NDArray[Any]]:
    for part in tables:
        yield from _arrays(part) if isinstance(part, tuple) else [part]


def _mapped(function: Callable[[NDArray[Any]], NDArray[Any]], tables: Any) -> Any:
    if isinstance(tables, tuple):
        return type(tables)(*(_mapped(function, part) for part in tables))
    return function(tables)


class Block(Generic[_Tables]):
    """Sets of the same tables, evenly spaced in memory. A nested named tuple is allowed."""

    def __init__(self, tables: _Tables) -> None:
        """One set, which shares the memory of `tables`. Compiled code may only read it."""
        self._is_shared = True
        self._bytes: NDArray[np.uint8] = np.empty(0, np.uint8)
        self._index(_mapped(lambda array: array[None], tables), tables, stride=0)

    @classmethod
    def repeat(cls, tables: _Tables, n_copies: int) -> Self:
        """Copies of `tables`, each in one run of memory."""
        starts = np.cumsum([0, *(-(-array.nbytes // 16) * 16 for array in _arrays(tables))])
        # An odd number of lines, so that the copies do not compete for the same cache sets.
        stride = (int(starts[-1]) // _CACHE_LINE + 1 | 1) * _CACHE_LINE
        memory, offsets = np.zeros(max(n_copies, 1) * stride + _CACHE_LINE, np.uint8), iter(starts)
        first = -memory.ctypes.data % _CACHE_LINE

        def stack(array: NDArray[Any]) -> NDArray[Any]:
            shape = (max(n_copies, 1), *array.shape)
            strides = (stride, *np.empty_like(array, order="C").strides)
            stacked = np.ndarray(shape, array.dtype, memory, first + next(offsets), strides)
            stacked[:] = array
            return stacked

        block, stacked = cls.__new__(cls), _mapped(stack, tables)
        block._is_shared = False
        block._bytes = memory[first:][: n_copies * stride].reshape(-1, stride)
        block._index(stacked, _mapped(lambda array: array[0], stacked), stride)
        block.stacked = _mapped(lambda array: array[:n_copies], stacked)
        return block

    def _index(self, stacked: _Tables, first: _Tables, stride: int) -> None:
        self.stacked = stacked  # every array, with a further first axis for the sets
        self._sets = {0: first}
        words = [stride]
        for array in _arrays(first):
            if not (array.flags.c_contiguous and array.flags.aligned):
                raise ValueError("a block takes only aligned arrays in C order")
            words += [array.ctypes.data, *array.shape]
        self._header = np.array(words, np.int64)
        self._address = self._header.ctypes.data
        self._numba_type_ = _BlockType(_type_of(first))

    def __getitem__(self, index: int) -> _Tables:
        if index not in self._sets:
            self._sets[index] = _mapped(lambda array: array[index], self.stacked)
        return self._sets[index]

    def copy_set(self, source: int, target: int, origin: Self | None = None) -> None:
        """Make one set of a repeated block equal to another: its own, or that of a like block."""
        self._bytes[target] = (origin or self)._bytes[source]

    def bytes_of(self, sets: int | slice) -> NDArray[np.uint8]:
        """The memory of these sets of a repeated block."""
        return self._bytes[sets]

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses mean nothing in a copy, so it is laid out anew."""
        return (_shared, (self[0],)) if self._is_shared else (_restored, (self.stacked,))


def _shared(tables: _Tables) -> Block[_Tables]:
    return Block(_mapped(lambda array: np.require(array, requirements=("C", "A")), tables))


def _restored(stacked: _Tables) -> Block[_Tables]:
    block = Block.repeat(_mapped(lambda array: array[0], stacked), len(next(_arrays(stacked))))
    for array, values in zip(_arrays(block.stacked), _arrays(stacked), strict=True):
        array[:] = values
    return block


# The rest teaches numba to read a block. Its header holds the distance between sets, and then the
# address and shape of each array of the first. A set is a place in the header and an offset.


class _SetType(types.Type):  # type: ignore[misc]
    """numba's type for one set of tables."""

    def __init__(self, name: str, kinds: tuple[tuple[str, Any], ...]) -> None:
        super().__init__(name)
        self.kinds, self.word_of, self.n_words = dict(kinds), {}, 0
        for field, kind in kinds:
            self.word_of[field] = self.n_words
            self.n_words += kind.n_words if isinstance(kind, _SetType) else 1 + kind.ndim

    @property
    def key(self) -> tuple[Any, ...]:
        """What makes two such types equal."""
        return self.name, *self.kinds.items()

    def __hash__(self) -> int:
        return hash(self.name)  # numba asks for it so often that hashing the fields is slow


class _BlockType(types.Type):  # type: ignore[misc]
    """numba's type for a `Block`."""

    def __init__(self, each: _SetType) -> None:
        super().__init__(f"Block({each.name})")
        self.each = each

    @property
    def key(self) -> _SetType:
        """What makes two such types equal."""
        return self.each


_from_dtype = cache(numba.from_dtype)  # it is slow for records


def _type_of(tables: Any) -> Any:
    if isinstance(tables, np.ndarray):
        return types.Array(_from_dtype(tables.dtype), tables.ndim, "C")
    kinds = zip(tables._fields, map(_type_of, tables), strict=True)
    return _SetType(type(tables).__name__, tuple(kinds))


@extending.register_model(_BlockType)
@extending.register_model(_SetType)
class _Model(extending.models.StructModel):  # type: ignore[misc]
    """Both types in memory: a place in the header, and an offset."""

    def __init__(self, manager: Any, kind: Any) -> None:
        members = [("header", types.CPointer(types.int64)), ("offset", types.int64)]
        super().__init__(manager, kind, members)


def _pair(context: Any, builder: Any, kind: Any, header: Any, offset: Any) -> Any:
    pair = context.make_helper(builder, kind)
    pair.header, pair.offset = header, offset
    return pair._getvalue()


def _read(builder: Any, header: Any, word: int) -> Any:
    value = builder.load(builder.gep(header, [_WORD(word)]))
    # So that the compiler need not read it again after every store.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _unbox(kind: Any, block: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(block, "_address")
    header = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return extending.NativeValue(_pair(c.context, c.builder, kind, header, _WORD(0)))


def _select(_: Any, block: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        header = context.make_helper(builder, block, arguments[0]).header
        offset = builder.mul(_read(builder, header, 0), arguments[1])
        return _pair(context, builder, block.each, builder.gep(header, [_WORD(1)]), offset)

    return block.each(block, types.int64), generate


_selected = extending.intrinsic(_select)


def _getitem(block: Any, index: Any) -> Any:
    return (lambda block, index: _selected(block, index)) if isinstance(block, _BlockType) else None


@extending.infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    """The types of a set's attributes."""

    key = _SetType

    def generic_resolve(self, tables: _SetType, field: str) -> Any:
        """The type of one field, or None."""
        return tables.kinds.get(field)


def _get_field(context: Any, builder: Any, tables: _SetType, value: Any, field: str) -> Any:
    pair, kind = context.make_helper(builder, tables, value), tables.kinds[field]
    header = builder.gep(pair.header, [_WORD(tables.word_of[field])])
    if isinstance(kind, _SetType):
        return _pair(context, builder, kind, header, pair.offset)
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(builder.add(_read(builder, header, 0), pair.offset), array.data.type)
    shape = [_read(builder, header, 1 + axis) for axis in range(kind.ndim)]
    for size in shape:  # so that no index made from it is tested for being negative
        size.set_metadata("range", builder.module.add_metadata([_WORD(0), _WORD(2**40)]))
    strides = [_WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for size in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], size))
    populate_array(array, data, shape, strides, strides[-1], meminfo=None)
    return array._getvalue()


extending.unbox(_BlockType)(_unbox)
extending.overload(operator.getitem, jit_options={"_nrt": False}, strict=False)(_getitem)
extending.lower_getattr_generic(_SetType)(_get_field)
