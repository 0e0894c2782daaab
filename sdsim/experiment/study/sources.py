"""A function's source, in a form that is the same under every version of Python."""

import ast
import linecache
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any
from warnings import catch_warnings

# None of these changes what a function does.
_IGNORED = {"annotation", "returns", "type_comment", "type_params", "kind", "ctx"}


def source_of(code: CodeType) -> str | None:
    """None if there is no source, or if it has been edited since this code was made from it."""
    linecache.checkcache(code.co_filename)
    text = "".join(linecache.getlines(code.co_filename))
    return _definitions(text).get(code)


@lru_cache(maxsize=64)
def _definitions(text: str) -> dict[CodeType, str]:
    try:
        with catch_warnings(action="ignore"):
            tree = ast.parse(text)
            module = compile(tree, "", "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return {}
    at: dict[tuple[str, int], list[ast.AST]] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            line = min(part.lineno for part in [node, *getattr(node, "decorator_list", [])])
            at.setdefault((getattr(node, "name", "<lambda>"), line), []).append(node)
    return {
        code: repr(_plain(nodes[0]))
        for code in _nested(module)
        if len(nodes := at.get((code.co_name, code.co_firstlineno), [])) == 1
    }


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)


def _plain(node: Any, depth: int = 0) -> Any:
    if isinstance(node, list):
        return [_plain(item, depth) for item in node if not _is_text(item)]
    if not isinstance(node, ast.AST):
        return node
    # A function's own decorators count by the object that they gave.
    ignored = _IGNORED if depth else _IGNORED | {"decorator_list"}
    parts = {n: _plain(part, depth + 1) for n, part in ast.iter_fields(node) if n not in ignored}
    given = {name: part for name, part in parts.items() if part is not None and part != []}
    return type(node).__name__, given


def _is_text(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
