"""The rows of a table that meet a user's condition.

A condition has the syntax of pandas' `query`, and sees the table as its file holds it, not as sdsim
goes on to read it. Each comparison is made here, since what a column is compared with decides what
it stands for: a labelled column is its codes beside a number, and its labels beside text. pandas
computes the rest.
"""

import ast
import operator
import re
from collections.abc import Callable
from copy import deepcopy
from datetime import date
from functools import cached_property, reduce
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sdsim.arrays import Bools
from sdsim.data import records
from sdsim.data.columns import Table, is_missing
from sdsim.data.layout import Columns
from sdsim.data.names import column_key, key, tidy
from sdsim.data.numbers import TRUTH
from sdsim.errors import InputError, suggest

Compare = Callable[[Any, Any], Any]

_TOKENS = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`([^`]+)`|([&|])""")
_OPERATORS: dict[type, Compare] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MIRRORED: dict[type, type] = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
_METHODS: dict[str, type] = {
    "eq": ast.Eq,
    "ne": ast.NotEq,
    "lt": ast.Lt,
    "le": ast.LtE,
    "gt": ast.Gt,
    "ge": ast.GtE,
    "isin": ast.In,
}
_NUMBER = re.compile(r"[+-]?[\d.,]+")
_YEAR_LAST = re.compile(r"\d\d?([/.-])\w{1,3}\1\d{4}\b|\d\d?[A-Za-z]{3}\d{4}\b")
_MONTHS = {"m": 1, "q": 3, "h": 6}
_EXAMPLE = "Write a condition such as 'age < 25 and male == 1'."


class Selection(NamedTuple):
    rows: Bools
    """For each row of the table, whether it meets the condition."""
    notes: list[str]
    warnings: list[str]


def select(table: Table, condition: str, layout: Columns, option: str) -> Selection:
    """The rows that meet a condition. `option` is its name in messages, such as "where"."""
    evaluator = _Evaluator(table, layout)
    try:
        met = evaluator.result(condition)
    except InputError as error:
        raise InputError(f"`{option}` {error}") from None
    except Exception as error:  # pandas has many errors for an expression that it cannot compute.
        cause = error.msg if isinstance(error, SyntaxError) else error
        raise InputError(f"`{option}` cannot be read: {cause}. {_EXAMPLE}") from None
    if not isinstance(met, pd.Series) or met.dtype.kind != "b":
        raise InputError(
            f"`{option}` must be true or false in each row, as 'age < 25' is, not {condition!r}."
        )
    rows = met.to_numpy(dtype=bool, na_value=False)
    # Programs differ here: to Stata a missing value is large, to SAS small, and R drops its row.
    notes = [
        f"`{option}` is true in {(rows & gaps).sum():,} of the {gaps.sum():,} rows that have no "
        f"value of {name}."
        for name, variable in evaluator.variables.items()
        if (gaps := variable.missing).any()
    ]
    doubts = (doubt for variable in evaluator.variables.values() for doubt in variable.doubts)
    return Selection(rows, notes, [f"`{option}` {doubt}" for doubt in dict.fromkeys(doubts)])


class _Variable:
    """A column in a condition: its numbers, its text and its dates, as far as it has them."""

    def __init__(self, name: str, table: Table, layout: Columns) -> None:
        self.name, self._table, self._layout = name, table, layout
        self._column = column = table[name]
        self._cells = column.cells.reset_index(drop=True)
        self._given = [value for value in column.values if not isinstance(value, str) or value]
        self._stored_as_text = any(isinstance(value, str) for value in self._given)
        self.doubts: list[str] = []

    def _spread(self, distinct: list[Any], dtype: Any = object) -> pd.Series:
        return pd.Series(np.array(distinct, dtype=dtype)[self._column.codes], dtype=dtype)

    @cached_property
    def missing(self) -> Bools:
        """Where text has a type of its own, or names a region, NA is text like any other."""
        if not self._stored_as_text:  # Then the only text among its values is the missing one's.
            return np.array([isinstance(v, str) for v in self._column.values])[self._column.codes]
        literal = column_key(self.name) == column_key(self._layout.region) or (
            self._table.source.typed and self.numbers is None
        )
        texts = map(tidy, self._column.values)
        gaps = [not text if literal else is_missing(text) for text in texts]
        return np.array(gaps)[self._column.codes]

    @cached_property
    def dates(self) -> pd.Series | None:
        if self._cells.dtype.kind == "M" or isinstance(self._cells.dtype, pd.PeriodDtype):
            return self._cells
        if self._given and all(isinstance(value, date) for value in self._given):
            return pd.to_datetime(self._cells.astype(object).mask(self.missing))
        return None

    @cached_property
    def numbers(self) -> pd.Series | None:
        """The numbers that the file holds: never the 1 and 0 that sdsim makes of yes and no."""
        cells = self._cells
        if (codes := self._table.source.date_codes.get(cells.name)) is not None:
            return pd.Series(codes.loc[self._column.cells.index].to_numpy(dtype=float))
        if cells.dtype.kind in "biuf":
            # As pandas has them, but wide enough for arithmetic.
            narrow = cells.dtype.kind != "f" and cells.dtype.itemsize < 8
            plain = isinstance(cells.dtype, np.dtype)
            if narrow:
                return cells.astype("int64" if plain else "Int64")
            if str(cells.dtype) != "float32":
                return cells
        words = {tidy(value).lower() for value in self._given if isinstance(value, str)}
        if self.dates is not None or (words & TRUTH.keys()) - {"true", "false"}:
            return None
        reader = records.number_reader(self._table, self._layout)
        try:
            numbers, unread = reader.attempt(self._column.without_labels())
        except InputError as error:
            raise InputError(f"cannot read a number. {error}") from None
        if unread.any() and (self._stored_as_text or cells.dtype.kind != "f"):
            return None
        if (np.abs(numbers) >= 2**53).any():  # Long identifiers would be rounded.
            texts = map(tidy, self._column.values)
            exact = self._spread([int(text) if text.isdecimal() else None for text in texts])
            return exact.where(exact.notna(), numbers)
        return pd.Series(numbers)

    @cached_property
    def text(self) -> pd.Series:
        """Labels or text, with "" where there is none."""
        return self._spread([text.removesuffix(" 00:00:00") for text in self._column.label_texts])

    @property
    def is_text(self) -> bool:
        """Whether its program would take it for text."""
        return self._stored_as_text and (self._table.source.typed or self.numbers is None)

    def plain(self) -> pd.Series:
        """What the column is where nothing says otherwise."""
        for values in (self.numbers, self.dates):
            if values is not None:
                return values
        return self.text.mask(self.missing)

    def as_number(self) -> pd.Series:
        if self.numbers is None:
            raise self._not_a_number("uses it as a number")
        return self.numbers

    def as_truth(self) -> pd.Series:
        if self.numbers is None or not self.numbers.dropna().isin([0, 1]).all():
            raise InputError(
                f"must be true or false in each row, but {self.name!r} is not. Compare it with "
                "something, as in 'age < 25'."
            )
        return self.numbers == 1

    def compare(self, compare: Compare, value: Any) -> pd.Series:
        """With one number or text. `compare` is never `!=`, which is the opposite of `==`."""
        if isinstance(value, str):
            return self._with_text(compare, tidy(value))
        if not isinstance(value, Real):
            raise InputError(
                f"compares {self.name!r} with {value!r}. For missing values, write "
                f"{self.name}.isna() or {self.name}.notna()."
            )
        # To pandas, text never equals a number, even text that spells one.
        if self.numbers is None or (self.is_text and compare is operator.eq):
            raise self._not_a_number(f"compares it with the number {value}")
        met = compare(self.numbers, value)
        low, high = self.numbers.min(), self.numbers.max()
        coded = self._column.is_labelled or self.dates is not None
        absent = not met.any() if compare is operator.eq else not low <= value <= high
        if coded and absent:
            self.doubts.append(
                f"compares {self.name!r} with {value}, but its codes run from {low:g} to {high:g}, "
                f"and none is {value}. To compare it by name, use quotes, as in {self._example!r}."
            )
        return met

    def _with_text(self, compare: Compare, text: str) -> pd.Series:
        if not text and compare is operator.eq:
            return pd.Series(self.missing)
        if self.dates is not None:
            return compare(self.dates, self._date(text))
        if self._column.labels:
            return self._with_label(compare, text)
        found = self.text == text
        # In a text file, '01' may be how a number is written.
        as_written = not self._table.source.typed and compare is operator.eq and found.any()
        if not (self.is_text or as_written or self.missing.all()):
            raise InputError(
                f"compares {self.name!r}, which holds numbers, with the text {text!r}. Write a "
                "number, without quotes."
            )
        if compare is operator.eq:
            self._check_spelling(text)
            return found
        if getattr(self._cells.dtype, "ordered", False):
            return compare(self._cells, text)
        if day := next(filter(_YEAR_LAST.match, self._column.label_texts), None):
            raise InputError(
                f"cannot order the dates in {self.name!r}, which are text such as {day!r}. Store "
                "them as dates, or with the year first, as in 2020-03-31."
            )
        return compare(self.text, text) & ~self.missing

    def _with_label(self, compare: Compare, text: str) -> pd.Series:
        labels = self._column.labels
        codes = [code for code, label in labels.items() if tidy(label) == text]
        if not codes and self._stored_as_text:
            if compare is operator.eq and text not in {*labels, *self._given}:
                self._check_spelling(text)
            return compare(self._spread(list(map(tidy, self._column.values))), text) & ~self.missing
        if not codes:
            advice = suggest(text, map(tidy, labels.values()))
            raise InputError(
                f"compares {self.name!r} with {text!r}, which is none of its labels. {advice} "
                "Write a code without quotes."
            )
        # Stata's .a to .z have labels too, but they all became one missing value.
        if not self._stored_as_text and any(isinstance(code, str) for code in codes):
            raise InputError(
                f"compares {self.name!r} with {text!r}, the label of a missing value. Write "
                f"{self.name}.isna() or {self.name}.notna()."
            )
        present = [code for code in codes if code in self._given]
        if len(present) > 1:
            listed = ", ".join(tidy(code).removesuffix(".0") for code in present)
            if compare is not operator.eq:
                raise InputError(f"cannot order by {text!r}, the label of the codes {listed}.")
            self.doubts.append(f"takes {text!r} to be all of the codes {listed} of {self.name!r}.")
        if compare is operator.eq:
            if not present:
                self.doubts.append(
                    f"looks for {text!r}, which no row has in {self.name!r}. If the file declares "
                    f"it missing, write {self.name}.isna() or {self.name}.notna()."
                )
            return self._cells.isin(codes)
        return compare(self._cells, (present or codes)[0])

    def _date(self, text: str) -> Any:
        assert self.dates is not None
        if isinstance(self.dates.dtype, pd.PeriodDtype):
            return text
        # A month, quarter or half-year, as Stata writes it, stands for its first day.
        if part := re.fullmatch(r"(\d{4})-?([mqh])(\d\d?)", text.lower()):
            text = f"{part[1]}-{(int(part[3]) - 1) * _MONTHS[part[2]] + 1:02}"
        try:
            day = pd.Timestamp(text)
        except ValueError:
            day = pd.NaT
        if day is pd.NaT or re.match(r"\d\d?[/.-]\d", text):
            raise InputError(
                f"compares the dates in {self.name!r} with {text!r}. Write the year first, as in "
                "'2020-03-31' or '2020q1'."
            )
        return day if day.tz else day.tz_localize(self.dates.dt.tz)

    def _check_spelling(self, text: str) -> None:
        texts = set(self._column.label_texts) - {""}
        if text not in texts:
            advice = suggest(text, sorted(texts))
            self.doubts.append(f"looks for {text!r}, which no row has in {self.name!r}. {advice}")
        elif others := sorted(own for own in texts - {text} if key(own) == key(text)):
            self.doubts.append(f"tells {text!r} from {others[0]!r}, which {self.name!r} has too.")

    @property
    def _example(self) -> str:
        return next(iter(self.text[~self.missing]), "")

    def _not_a_number(self, use: str) -> InputError:
        if self.dates is not None:
            return InputError(
                f"finds dates in {self.name!r}, but {use}. Write a date in quotes, as in "
                f"{self._example!r}, or use {self.name}.dt.year."
            )
        words = (text for text in self.text[~self.missing].unique() if not _NUMBER.fullmatch(text))
        return InputError(
            f"finds text in {self.name!r}, such as {next(words, self._example)!r}, but {use}. "
            "Write the value in quotes, or store the column as numbers."
        )


class _Evaluator(ast.NodeTransformer):
    """Replaces each column and comparison in a condition by the name of its computed values."""

    def __init__(self, table: Table, layout: Columns) -> None:
        self._table, self._layout = table, layout
        self._quoted: dict[str, str] = {}
        self._values: dict[str, Any] = {}
        self.variables: dict[str, _Variable] = {}

    def result(self, condition: str) -> Any:
        source = _TOKENS.sub(self._as_python, condition)
        return self._computed(self._truth(ast.parse(f"({source}\n)", mode="eval").body))

    def _as_python(self, token: re.Match[str]) -> str:
        if token[1]:
            self._quoted[name := f"_quoted_{len(self._quoted)}"] = token[1]
            return f" {name} "
        # As in pandas, & and | bind as loosely as the words do.
        return {"&": " and ", "|": " or "}.get(token[2], token[0])

    def _variable(self, node: ast.Name) -> _Variable:
        name = self._quoted.get(node.id, node.id)
        if name not in self.variables:
            if name not in self._table:
                known = map(str, self._table.frame.columns)
                raise InputError(f"uses {name!r}, which is no column. {suggest(name, known)}")
            try:
                self.variables[name] = _Variable(name, self._table, self._layout)
            except InputError as error:
                raise InputError(f"cannot use a column. {error}") from None
        return self.variables[name]

    def _named(self, values: Any) -> ast.Name:
        self._values[name := f"value_{len(self._values)}"] = values
        return ast.Name(name)

    def _computed(self, node: ast.AST) -> Any:
        """The value of a node in which everything has been replaced."""
        if isinstance(node, ast.Name):
            return self._values[node.id]
        return pd.eval(
            ast.unparse(node),
            engine="python",
            resolvers=[self._values],
            local_dict={},
            global_dict={},
        )

    def _truth(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return self._named(self._variable(node).as_truth())
        replaced = self.visit(node)
        values = self._computed(replaced)
        # pandas would combine whole numbers bit by bit.
        if _kind(values) != "truth":
            raise InputError("must be true or false in each row and part, as 'age < 25' is.")
        return self._named(values)

    def _number(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            variable = self._variable(node)
            has_only_dates = variable.numbers is None and variable.dates is not None
            return self._named(variable.dates if has_only_dates else variable.as_number())
        return self.visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._named(self._variable(node).plain())

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        return ast.BoolOp(node.op, [self._truth(value) for value in node.values])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        negates = isinstance(node.op, ast.Not | ast.Invert)
        return ast.UnaryOp(node.op, (self._truth if negates else self._number)(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        return ast.BinOp(self._number(node.left), node.op, self._number(node.right))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.attr in ("str", "dt"):
            variable = self._variable(node.value)
            dated = node.attr == "dt" and variable.dates is not None
            return ast.Attribute(self._named(variable.dates if dated else variable.text), node.attr)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Name):  # Such as abs or log.
            return ast.Call(node.func, list(map(self._number, node.args)), node.keywords)
        if isinstance(method := node.func, ast.Attribute):
            if method.attr in _METHODS and len(node.args) == 1 and not node.keywords:
                return self._named(self._compare(method.value, _METHODS[method.attr], node.args[0]))
            if method.attr == "between":
                return self._named(self._between(method.value, node))
            asks_for_gaps = method.attr in ("isna", "isnull", "notna", "notnull")
            if asks_for_gaps and isinstance(method.value, ast.Name):
                missing = pd.Series(self._variable(method.value).missing)
                return self._named(missing if method.attr.startswith("is") else ~missing)
        return self.generic_visit(node)

    def _between(self, values: ast.expr, call: ast.Call) -> pd.Series:
        given = dict(zip(("left", "right", "inclusive"), call.args, strict=False))
        given |= {str(each.arg): each.value for each in call.keywords}
        closed = ast.literal_eval(given["inclusive"]) if "inclusive" in given else "both"
        above, below = {
            "both": (ast.GtE, ast.LtE),
            "left": (ast.GtE, ast.Lt),
            "right": (ast.Gt, ast.LtE),
            "neither": (ast.Gt, ast.Lt),
        }[closed]
        from_low = self._compare(values, above, given["left"])
        return from_low & self._compare(values, below, given["right"])

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        steps = zip(pairwise([node.left, *node.comparators]), node.ops, strict=True)
        met = [self._compare(left, type(op), right) for (left, right), op in steps]
        return self._named(reduce(operator.and_, met))

    def _operand(self, node: ast.expr) -> Any:
        """A variable, a list of constants, or computed values."""
        if isinstance(node, ast.Name):
            return self._variable(node)
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.List | ast.Tuple | ast.Set):
            items = [self._operand(item) for item in node.elts]
            if any(isinstance(item, _Variable | pd.Series | list) for item in items):
                raise InputError("has a list of columns. List only numbers, or text in quotes.")
            return items
        return self._computed(self.visit(deepcopy(node)))

    def _compare(self, left_node: ast.expr, op: type, right_node: ast.expr) -> Any:
        left, right = self._operand(left_node), self._operand(right_node)
        if not isinstance(left, _Variable | pd.Series):
            left, right, op = right, left, _MIRRORED.get(op, op)
        if not isinstance(left, _Variable | pd.Series):
            raise InputError("compares two constants. Write a column's name without quotes.")
        if op in (ast.Is, ast.IsNot):
            raise InputError("uses `is`. Write ==, or age.isna() for missing values.")
        if op in (ast.In, ast.NotIn) or isinstance(right, list):
            if op in _MIRRORED or isinstance(right, _Variable | pd.Series):
                raise InputError("misuses a list. Write one as in 'year in [2019, 2020]'.")
            met = np.zeros(len(self._table), dtype=bool)
            for item in right if isinstance(right, list) else [right]:
                met |= _compared(left, operator.eq, item).to_numpy(dtype=bool, na_value=False)
            return pd.Series(met if op in (ast.In, ast.Eq) else ~met)
        if op is ast.NotEq:
            return ~_compared(left, operator.eq, right)
        return _compared(left, _OPERATORS[op], right)


def _compared(left: _Variable | pd.Series, compare: Compare, right: Any) -> pd.Series:
    if isinstance(left, _Variable) and not isinstance(right, _Variable | pd.Series | date):
        return left.compare(compare, right)
    sides = [side.plain() if isinstance(side, _Variable) else side for side in (left, right)]
    # Stata's quarters and days are different numbers for the same time.
    if all(isinstance(side, _Variable) and side.dates is not None for side in (left, right)):
        sides = [left.dates, right.dates]
    kinds = {_kind(side).replace("truth", "numbers") for side in sides}
    if len(kinds) > 1 and kinds != {"dates", "text"}:
        raise InputError(f"compares {' with '.join(sorted(kinds))}. Compare like with like.")
    return compare(*sides)


def _kind(values: Any) -> str:
    kind = pd.api.types.infer_dtype(values if isinstance(values, pd.Series) else [values])
    if kind.startswith(("date", "period")):
        return "dates"
    return {"string": "text", "boolean": "truth"}.get(kind, "numbers")
