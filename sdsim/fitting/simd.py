"""Vector instructions, for kernels whose loops the compiler cannot vectorise by itself.

A quad is four floats in one register. It adds, subtracts and multiplies with quads and floats.
These functions exist only inside kernels, and check no bounds. LLVM splits a vector on a processor
whose registers are narrower.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Quad = Any

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_INT, _BYTE = ir.IntType(32), ir.IntType(8)
_SET_BITS = b"".join(
    bytes(bit for bit in range(8) if mask >> bit & 1).ljust(8, b"\0") for mask in range(256)
)


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="quad")


_QUAD, _FLOAT = _QuadType(), types.float64


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _instruction(definition: Callable[..., Any]) -> Any:
    made: Any = intrinsic(definition)
    made.py_func = definition  # By this the kernels' cache knows that they depend on this file.
    return made


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INT, len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, mask)


def _spread(builder: Any, value: Any, lanes: int = 4) -> Any:
    """A vector as it is, or a number in every lane."""
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    return _shuffled(builder, builder.insert_element(empty, value, _INT(0)), [0] * lanes)


def _address(
    context: Any,
    builder: Any,
    signature: Any,
    arguments: Any,
    lanes: int = 4,
    start: int = 1,
    array: int = 0,
) -> Any:
    """A pointer to a vector, given which arguments are the array and the start in it."""
    kind = signature.args[array]
    data = cgutils.create_struct_proxy(kind)(context, builder, value=arguments[array]).data
    element = _VECTOR.element if kind.dtype == _FLOAT else ir.IntType(kind.dtype.bitwidth)
    vector = ir.VectorType(element, lanes)
    return builder.bitcast(builder.gep(data, [arguments[start]]), vector.as_pointer())


def _is_flat(array: Any, dtype: Any = _FLOAT) -> bool:
    return isinstance(array, types.Array) and array.dtype == dtype and array.layout == "C"


def _define_arithmetic(operation: Any, name: str) -> None:
    pairs = (_QUAD, _QUAD), (_QUAD, _FLOAT), (_FLOAT, _QUAD)

    def typer(context: Any) -> Any:
        return lambda left, right: _QUAD if (left, right) in pairs else None

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_spread(builder, value) for value in arguments)
        return getattr(builder, name)(left, right, flags=("contract",))

    type_callable(operation)(typer)
    for pair in pairs:
        lower_builtin(operation, *pair)(code)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")


@_instruction
def quad(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = ir.Constant(_VECTOR, ir.Undefined)
        for lane, value in enumerate(arguments):
            result = builder.insert_element(result, value, _INT(lane))
        return result

    return _QUAD(_FLOAT, _FLOAT, _FLOAT, _FLOAT), code


@_instruction
def load(typing: Any, array: Any, start: Any) -> Any:
    """Four elements of a C-ordered array, counted as if it were flat."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_QUAD(array, types.int64), code) if _is_flat(array) else None


@_instruction
def store(typing: Any, array: Any, start: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return (types.none(array, types.int64, _QUAD), code) if _is_flat(array) else None


@_instruction
def prefetch(typing: Any, array: Any, start: Any) -> Any:
    """Have an element's cache line fetched meanwhile. Past the array's end it does no harm."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        line = builder.bitcast(_address(context, builder, signature, arguments), _BYTE.as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [line.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0i8", fnty=kind)
        builder.call(function, [line, _INT(0), _INT(2), _INT(1)])  # to read, into L2, as data

    return (types.none(array, types.int64), code) if _is_flat(array) else None


@_instruction
def first(typing: Any, count: Any, value: Any) -> Any:
    """The first `count` lanes, and zeros after them."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counts = _spread(builder, arguments[0])
        kept = builder.icmp_signed("<", ir.Constant(counts.type, [0, 1, 2, 3]), counts)
        return builder.select(kept, arguments[1], ir.Constant(_VECTOR, [0.0] * 4))

    return _QUAD(types.int64, _QUAD), code


def _chooser(comparison: str) -> Any:
    def choose(typing: Any, left: Any, right: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *arguments), *arguments)

        return _QUAD(_QUAD, _QUAD), code

    return _instruction(choose)


lesser, greater = _chooser("<"), _chooser(">")


@_instruction
def lane(typing: Any, value: Any, which: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return _FLOAT(_QUAD, types.int64), code


@_instruction
def total(typing: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = builder.fadd(arguments[0], _shuffled(builder, arguments[0], [2, 3, 2, 3]))
        return builder.fadd(*(builder.extract_element(halves, _INT(k)) for k in range(2)))

    return _FLOAT(_QUAD), code


@_instruction
def powers(typing: Any, value: Any) -> Any:
    """u, u², u³ and u⁴."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        u, ones = _spread(builder, arguments[0]), ir.Constant(_VECTOR, [1.0] * 4)
        square, mask = builder.fmul(u, u), ir.VectorType(_INT, 4)
        low = builder.shuffle_vector(u, square, ir.Constant(mask, [0, 5, 2, 7]))
        high = builder.shuffle_vector(ones, square, ir.Constant(mask, [0, 1, 6, 7]))
        return builder.fmul(low, high)

    return _QUAD(_FLOAT), code


@_instruction
def exchange(typing: Any, array: Any, low: Any, high: Any) -> Any:
    """Order eight pairs of int64, which start at `low` and at `high`. True if any was swapped."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = [_address(context, builder, signature, arguments, 8, at) for at in (1, 2)]
        left, right = (builder.load(place, align=8) for place in places)
        swapped = builder.icmp_signed(">", left, right)
        builder.store(builder.select(swapped, right, left), places[0], align=8)
        builder.store(builder.select(swapped, left, right), places[1], align=8)
        return builder.icmp_unsigned("!=", builder.bitcast(swapped, _BYTE), _BYTE(0))

    fits = _is_flat(array, types.int64)
    return (types.boolean(array, types.int64, types.int64), code) if fits else None


def _set_bits_table(module: Any) -> Any:
    """For each byte, eight bytes that list its set bits."""
    kind = ir.ArrayType(_BYTE, len(_SET_BITS))
    table = ir.GlobalVariable(module, kind, module.get_unique_name("set_bits"))
    table.linkage, table.global_constant = "internal", True
    table.initializer = ir.Constant(kind, bytearray(_SET_BITS))
    return table


@_instruction
def list_positive(typing: Any, array: Any, start: Any, ids: Any, count: Any) -> Any:
    """Append to `count` uint32 ids the places of the positive among eight floats; give the count.

    It writes eight ids, whatever their number.
    """

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        eight = builder.load(_address(context, builder, signature, arguments, 8), align=8)
        positive = builder.fcmp_ordered(">", eight, ir.Constant(eight.type, [0.0] * 8))
        mask = builder.zext(builder.bitcast(positive, _BYTE), arguments[3].type)
        table = _set_bits_table(builder.module)
        row = ir.VectorType(_BYTE, 8)
        bits = builder.load(builder.gep(builder.bitcast(table, row.as_pointer()), [mask]), align=1)
        first = _spread(builder, builder.trunc(arguments[1], _INT), 8)
        found = builder.add(builder.zext(bits, first.type), first)
        builder.store(found, _address(context, builder, signature, arguments, 8, 3, 2), align=4)
        return builder.add(arguments[3], builder.ctpop(mask))

    fits = _is_flat(array) and _is_flat(ids, types.uint32)
    return (types.int64(array, types.int64, ids, types.int64), code) if fits else None


@_instruction
def count_less(typing: Any, array: Any, start: Any, value: Any) -> Any:
    """How many sorted floats are less than `value`, if `start` are. Eight infinities end them."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, start, value = arguments
        before = builder.block
        again, done = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(again)
        builder.position_at_end(again)
        count = builder.phi(start.type)
        eight = builder.load(_address(context, builder, signature, [array, count], 8), align=8)
        less = builder.bitcast(builder.fcmp_ordered("<", eight, _spread(builder, value, 8)), _BYTE)
        more = builder.add(count, builder.ctpop(builder.zext(less, start.type)))
        count.add_incoming(start, before)
        count.add_incoming(more, again)
        builder.cbranch(builder.icmp_unsigned("==", less, _BYTE(255)), again, done)
        builder.position_at_end(done)
        return more

    return (types.int64(array, types.int64, _FLOAT), code) if _is_flat(array) else None
