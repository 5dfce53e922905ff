"""A numba type that hands a kernel many arrays through one pointer.

Numba passes each array as seven words, and checks every index for being negative. With two dozen arrays and
kernels that are split into small functions, that costs more than the work, in running and in compiling. A
`Bundle` passes one address instead, and its arrays support just `a[i]`, `a[i] = x` and `len(a)`, with no
wrap-around. Set `NUMBA_BOUNDSCHECK=1` to check every index.
"""

import dataclasses
import operator
import zlib
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import signature, templates

from abm_models.support.records import realigned

_WORD = ir.IntType(64)


class Bundle:
    """A base for frozen dataclasses whose fields are whole numbers and contiguous one-dimensional arrays."""

    def __post_init__(self) -> None:
        words, members = list[int](), []
        for name, value in self._fields().items():
            is_array = isinstance(value, np.ndarray)
            if is_array and not (value.ndim == 1 and value.flags.c_contiguous and value.flags.writeable):
                raise TypeError(f"{name} must be a writable, contiguous, one-dimensional array")
            if is_array:
                value = self.__dict__[name] = realigned(value)
            words += [value.ctypes.data, len(value)] if is_array else [int(value), 0]
            members.append((name, value.dtype if is_array else None))
        table = np.array(words, dtype=np.int64)
        self.__dict__.update(_table=table, _address=table.ctypes.data, _numba_type_=_type_of(tuple(members)))

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), self._fields())


def _rebuild(kind: type, fields: dict[str, Any]) -> Any:
    """Addresses do not survive pickling, and a transport may deliver arrays that are read-only."""
    return kind(
        **{n: np.require(v, requirements=("C", "A", "W")) if np.ndim(v) else v for n, v in fields.items()}
    )


class _SpanType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"span({dtype})")

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return "span", (self.dtype,)


class _BundleType(types.Type):
    def __init__(self, members: dict[str, Any]) -> None:
        self.members = members
        super().__init__(f"bundle({', '.join(f'{name}: {kind}' for name, kind in members.items())})")

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return "bundle", (zlib.crc32(self.name.encode()),)


@cache
def _type_of(members: tuple[tuple[str, Any], ...]) -> _BundleType:
    return _BundleType({n: types.int64 if d is None else _SpanType(numba.from_dtype(d)) for n, d in members})


@extending.typeof_impl.register(Bundle)
def _typeof(value: Any, _: Any) -> Any:
    return value._numba_type_


@extending.register_model(_BundleType)
class _BundleModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@extending.register_model(_SpanType)
class _SpanModel(extending.models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("data", types.voidptr), ("length", types.int64)])


@extending.unbox(_BundleType)
def _unbox(kind: Any, value: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(value, "_address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return extending.NativeValue(pointer)


@extending.infer_getattr
class _Members(templates.AttributeTemplate):
    key = _BundleType

    def generic_resolve(self, kind: Any, name: str) -> Any:  # type: ignore[override]
        return kind.members.get(name)


@extending.lower_getattr_generic(_BundleType)
def _member(context: Any, builder: Any, kind: Any, table: Any, name: str) -> Any:
    def load(offset: int, as_type: Any) -> Any:
        slot = builder.gep(table, [_WORD(2 * list(kind.members).index(name) + offset)])
        word = builder.load(builder.bitcast(slot, as_type.as_pointer()))
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word

    if kind.members[name] == types.int64:
        return load(0, _WORD)
    span = cgutils.create_struct_proxy(kind.members[name])(context, builder)
    span.data, span.length = load(0, cgutils.voidptr_t), load(1, _WORD)
    return span._getvalue()


@templates.infer_global(operator.getitem)
@templates.infer_global(operator.setitem)
@templates.infer_global(len)
class _Indexing(templates.AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        span, *rest = arguments
        if not isinstance(span, _SpanType) or (rest and not isinstance(rest[0], types.Integer)):
            return None
        return signature(
            (types.int64, span.dtype, types.none)[len(rest)],
            *(span, types.int64, span.dtype)[: len(arguments)],
        )


def _item(context: Any, builder: Any, kind: Any, value: Any, index: Any) -> Any:
    span = cgutils.create_struct_proxy(kind)(context, builder, value=value)
    if numba.config.BOUNDSCHECK:  # type: ignore[attr-defined]
        cgutils.do_boundscheck(context, builder, index, span.length)
    first = builder.bitcast(span.data, context.get_data_type(kind.dtype).as_pointer())
    return builder.gep(first, [index], inbounds=True)


@extending.lower_builtin(operator.getitem, _SpanType, types.Integer)
def _get(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    return context.unpack_value(builder, call.return_type, _item(context, builder, call.args[0], *arguments))


@extending.lower_builtin(operator.setitem, _SpanType, types.Integer, types.Any)
def _set(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    context.pack_value(
        builder, call.args[2], arguments[2], _item(context, builder, call.args[0], *arguments[:2])
    )
    return context.get_dummy_value()


@extending.lower_builtin(len, _SpanType)
def _length(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
    return cgutils.create_struct_proxy(call.args[0])(context, builder, value=arguments[0]).length


def _prefetch(_: Any, span: Any, index: Any) -> Any:
    """In a kernel: start to bring `span[index]` into the cache. An index out of range does no harm."""

    def emit(context: Any, builder: Any, call: Any, arguments: Any) -> Any:
        first = cgutils.create_struct_proxy(span)(context, builder, value=arguments[0]).data
        size, small = context.get_abi_sizeof(context.get_data_type(span.dtype)), ir.IntType(32)
        address = builder.gep(first, [builder.mul(arguments[1], _WORD(size))])
        kind = ir.FunctionType(ir.VoidType(), [address.type, small, small, small])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, small(0), small(3), small(1)])  # to read, keep close, as data
        return context.get_dummy_value()

    return signature(types.none, span, types.int64), emit


prefetch: Any = extending.intrinsic(_prefetch)
