"""Four floats in one register, for kernels whose loops the compiler cannot vectorise by itself.

A quad adds, subtracts and multiplies with quads and floats. These functions exist only inside
kernels, and check no bounds. LLVM splits a quad on a processor whose registers are narrower.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Quad = Any

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_INT = ir.IntType(32)


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="quad")


_QUAD, _FLOAT = _QuadType(), types.float64


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _instruction(definition: Callable[..., Any]) -> Any:
    made = intrinsic(definition)
    made.py_func = definition  # By this the kernels' cache knows that they depend on this file.
    return made


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT, 4), lanes))


def _as_quad(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, 4), ir.Undefined)
    return _shuffled(builder, builder.insert_element(empty, value, _INT(0)), [0, 0, 0, 0])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _holds_quads(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == _FLOAT and array.layout == "C"


def _define_arithmetic(operation: Any, name: str) -> None:
    pairs = (_QUAD, _QUAD), (_QUAD, _FLOAT), (_FLOAT, _QUAD)

    def typer(context: Any) -> Any:
        return lambda left, right: _QUAD if (left, right) in pairs else None

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_as_quad(builder, value) for value in arguments)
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

    return (_QUAD(array, types.int64), code) if _holds_quads(array) else None


@_instruction
def store(typing: Any, array: Any, start: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(array, types.int64, _QUAD), code) if _holds_quads(array) else None


@_instruction
def first(typing: Any, count: Any, value: Any) -> Any:
    """The first `count` lanes, and zeros after them."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counts = _as_quad(builder, arguments[0])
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
        u, ones = _as_quad(builder, arguments[0]), ir.Constant(_VECTOR, [1.0] * 4)
        square, mask = builder.fmul(u, u), ir.VectorType(_INT, 4)
        low = builder.shuffle_vector(u, square, ir.Constant(mask, [0, 5, 2, 7]))
        high = builder.shuffle_vector(ones, square, ir.Constant(mask, [0, 1, 6, 7]))
        return builder.fmul(low, high)

    return _QUAD(_FLOAT), code
