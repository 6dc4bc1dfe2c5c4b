"""A condition on rows, in the syntax of pandas' `query`.

pandas would run the condition as Python. Here its syntax tree is interpreted, so it can only compare
columns. Values are compared as everywhere else in a file: 701 equals '701', and letter case does not count.
"""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import SettingsError
from simstudy.model.arrays import Bools
from simstudy.readers import text
from simstudy.readers.columns import Column
from simstudy.remarks import Remarks, listing, option, quoted

MAX_LENGTH = 10_000  # characters

_TOKEN = re.compile(rf"`([^`]+)`|{text.STRING}|[&|]")
_ORDERINGS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_TEXT_TESTS: dict[str, Callable[[str, str], bool]] = {
    "str.startswith": str.startswith,
    "str.endswith": str.endswith,
    "str.contains": lambda value, part: any(each in value for each in part.split("|")),
}
_METHODS = {"isna", "isnull", "notna", "notnull", "isin", "between", *_TEXT_TESTS}
_SYNTAX = (
    *(ast.BoolOp, ast.boolop, ast.UnaryOp, ast.unaryop, ast.BinOp, ast.Compare, ast.cmpop, ast.Load),
    *(ast.Name, ast.Constant, ast.List, ast.Tuple, *_ARITHMETIC),
)
_ADVICE = (
    "A condition compares columns with numbers or quoted text, as in \"ANL01FL == 'Y' and AGE >= 18\". "
    "A name with spaces or signs in it needs backticks. Dates compare only in the form 2024-01-31."
)


@dataclass(frozen=True)
class Condition:
    tree: ast.expr
    columns: tuple[str, ...]

    def holds(self, columns: Mapping[str, Column], remarks: Remarks) -> Bools:
        """Whether each row meets the condition."""
        try:
            with np.errstate(all="ignore"):
                return _Interpreter(columns, remarks).truth(self.tree)
        except (TypeError, ValueError, OverflowError, RecursionError) as error:
            raise _refusal(str(error)) from None


def parse_conditions(where: object) -> list[Condition]:
    """The conditions that `where` joins by `and`; none if it is None."""
    if where is None:
        return []
    if not isinstance(where, str) or len(where) > MAX_LENGTH:
        raise _refusal(f"it must be text of at most {MAX_LENGTH:,} characters")
    names: dict[str, str] = {}

    def as_python(found: re.Match[str]) -> str:
        if found[1]:
            placeholder = f"_quoted{len(names)}_"
            names[placeholder] = found[1]
            return placeholder
        return {"&": " and ", "|": " or "}.get(found[0], found[0])  # as in pandas, they bind loosely

    try:
        tree = ast.parse(_TOKEN.sub(as_python, " ".join(where.splitlines())).strip(), mode="eval").body
        return [Condition(part, tuple(dict.fromkeys(_columns(part, names)))) for part in _conjuncts(tree)]
    except SettingsError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise _refusal(f"{quoted(where)} is not a condition") from None


def _refusal(cause: str) -> SettingsError:
    return SettingsError(f"Cannot use {option('where')}: {cause}. {_ADVICE}")


def _conjuncts(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
        return [part for value in node.values for part in _conjuncts(value)]
    return [node]


def _method(node: ast.Call) -> tuple[ast.expr, str]:
    """What a method is called on, and the method's name."""
    subject, names = node.func, []
    while isinstance(subject, ast.Attribute):
        names.append(subject.attr)
        subject = subject.value
    name = ".".join(reversed(names))
    if name not in _METHODS or node.keywords:
        raise _refusal(f"the only functions are a column's {listing(sorted(_METHODS))}, without keywords")
    return subject, name


def _columns(node: ast.AST, names: Mapping[str, str]) -> list[str]:
    """Check the syntax, give names in backticks their spelling back, and list the columns."""
    if isinstance(node, ast.Name):
        node.id = names.get(node.id, node.id)
        return [node.id]
    if isinstance(node, ast.Call):
        children: list[ast.AST] = [_method(node)[0], *node.args]
    elif isinstance(node, _SYNTAX):
        children = list(ast.iter_child_nodes(node))
    else:
        raise _refusal(f"{quoted(ast.unparse(node) or type(node).__name__)} is not allowed in it")
    return [name for child in children for name in _columns(child, names)]


@dataclass(frozen=True)
class _Interpreter:
    """An operand is a Column, an array, a constant or a list of constants. A misuse is a TypeError."""

    columns: Mapping[str, Column]
    remarks: Remarks

    def truth(self, node: ast.expr) -> Bools:
        value = self._value(node)
        if isinstance(value, Column) and value.values.dropna().isin([0, 1]).all():
            return (value.values == 1).to_numpy()
        if not (isinstance(value, np.ndarray) and value.dtype == bool):
            raise TypeError(f"{quoted(ast.unparse(node))} is not true or false for each row")
        return value

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(name):
                return self.columns[name]
            case ast.Constant(value):
                return value
            case ast.List(items) | ast.Tuple(items):
                return [self._value(item) for item in items]
            case ast.BoolOp(op, parts):
                join = operator.and_ if isinstance(op, ast.And) else operator.or_
                return reduce(join, map(self.truth, parts))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return ~self.truth(operand)
            case ast.UnaryOp(op, operand):
                return _numbers(self._value(operand)) * (-1 if isinstance(op, ast.USub) else 1)
            case ast.BinOp(left, op, right):
                return _ARITHMETIC[type(op)](_numbers(self._value(left)), _numbers(self._value(right)))
            case ast.Compare(left, ops, others):
                values = [self._value(each) for each in (left, *others)]
                return reduce(operator.and_, map(self._compare, values, ops, values[1:]))
        assert isinstance(node, ast.Call)
        subject, name = _method(node)
        return self._call(self._value(subject), name, [self._value(argument) for argument in node.args])

    def _call(self, column: Any, name: str, arguments: list[Any]) -> Bools:
        match column, name, arguments:
            case Column(), "isna" | "isnull", []:
                return column.values.isna().to_numpy()
            case Column(), "notna" | "notnull", []:
                return column.values.notna().to_numpy()
            case Column(), "isin", [list(values)]:
                return self._equal(column, values)
            case Column(), "between", [low, high]:
                return self._compare(column, ast.GtE(), low) & self._compare(column, ast.LtE(), high)
            case Column(), _, [str(part)] if name in _TEXT_TESTS and not re.search(r"[\\^$*+?[(]", part):
                test, words = _TEXT_TESTS[name], column.names()
                passing = [value for value in words if test(words[value].casefold(), part.casefold())]
                return column.values.isin(passing).to_numpy()
        raise TypeError(f"{name}() needs a column before it and plain values in it")

    def _compare(self, left: Any, op: ast.cmpop, right: Any) -> Bools:
        if type(op) in _ORDERINGS:
            return np.asarray(_ORDERINGS[type(op)](*_comparable(left, right)))
        equal = self._equal(left, right) if isinstance(left, Column) else self._equal(right, left)
        return ~equal if isinstance(op, ast.NotEq | ast.NotIn | ast.IsNot) else equal

    def _equal(self, column: Any, other: Any) -> Bools:
        if not isinstance(column, Column) or isinstance(other, np.ndarray):
            return np.asarray(_numbers(column) == _numbers(other))
        if isinstance(other, Column):
            left, right = (c.values.astype(object).map(text.identity, "ignore") for c in (column, other))
            return (left == right).to_numpy()
        equal = np.zeros(len(column.values), dtype=bool)
        for value in other if isinstance(other, list) else [other]:
            if isinstance(value, Column | np.ndarray | list):
                raise TypeError("a list must hold numbers or quoted text")
            if value is None or text.identity(value) in text.MISSING_WORDS:
                equal |= column.values.isna().to_numpy()
            elif (stored := column.find(value)) is not None:
                equal |= column.values.isin([stored]).to_numpy()
            elif isinstance(value, str):
                self.remarks.warning(
                    f"{option('where')} names {quoted(value)}, which {column.name} never is. "
                    f"It has: {listing(column.names().values(), quote=True)}."
                )
        return equal


def _numbers(value: Any) -> Any:
    if isinstance(value, Column):
        try:
            return value.values.to_numpy(dtype=float)
        except (TypeError, ValueError):
            words = [v for v in value.names().values() if not isinstance(text.identity(v), float)]
            raise TypeError(f"{value.name} holds text, such as {listing(words[:1], quote=True)}") from None
    if isinstance(value, np.ndarray):
        return value.astype(float)
    if not isinstance(number := text.identity(value), float):
        raise TypeError(f"{quoted(value)} is not a number")
    return np.float64(number)


def _comparable(left: Any, right: Any) -> tuple[Any, Any]:
    """Numbers, levels of an ordered categorical, or dates written as 2024-01-31."""
    if isinstance(right, Column) and not isinstance(left, Column):
        return _comparable(right, left)[::-1]
    if isinstance(left, Column) and not left.is_numeric and isinstance(right, str):
        if left.values.cat.ordered:
            return left.values, left.find(right) or right
        if all(re.match(r"\d{4}-\d\d", word) for word in (right, *left.names().values())):
            return pd.to_datetime(left.values.astype(object), format="ISO8601"), pd.Timestamp(right)
    return _numbers(left), _numbers(right)
