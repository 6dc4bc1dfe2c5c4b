"""A formula as text to formulaic's terms, and the columns that they read.

Formulaic evaluates terms as Python, where a column called `center` hides the function of that name and
an odd name cannot be written at all. So every use of a column gets a plain alias, and the terms get
their written names back afterwards.
"""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term

from simstudy.errors import DataError
from simstudy.readers.text import folded

_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_QUOTED_NAME = re.compile(rf"`([^`]+)`|\bQ\(\s*({_STRING})\s*\)|{_STRING}")
_PLACEHOLDER = re.compile(r"_quoted(\d+)_")
_NAMESPACES = ("np", "contr")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")


@dataclass(frozen=True)
class Use:
    """One way in which a formula reads a column."""

    column: str
    role: str  # "bare": a term by itself; "factor": in C(...); "value": in any other expression
    literals: tuple[Any, ...] = ()  # the strings and numbers written beside it, such as a reference level


@dataclass(frozen=True)
class Predictors:
    """The right-hand side of a formula."""

    formula: SimpleFormula  # over the aliases, with the constant first
    uses: dict[str, Use]  # by alias
    written: dict[str, str]  # each factor over aliases -> as the user wrote it

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(use.column for use in self.uses.values()))

    @property
    def text(self) -> str:
        terms = [":".join(self.written[f.expr] for f in term.factors) for term in list(self.formula)[1:]]
        return " + ".join(terms) or "1"

    def uses_in(self, expression: str) -> list[Use]:
        return [use for alias, use in self.uses.items() if alias in expression]

    def restore(self, name: str) -> str:
        """A name that formulaic made, in the user's words."""
        longest_first = sorted(self.written, key=len, reverse=True)
        pattern = "|".join(map(re.escape, longest_first))
        return re.sub(pattern, lambda found: self.written[found[0]], name) if pattern else name


def parse_models(formula: Any, missing: Any) -> tuple[str, Predictors, Predictors]:
    """The response's name, and the predictors of the outcome and of the missingness."""
    if not isinstance(formula, str):
        raise DataError(f"The formula must be text, such as 'severity ~ drug + baseline', not {formula!r}.")
    quoted: list[str] = []
    left, tilde, right = _with_placeholders(formula, quoted).partition("~")
    if not tilde or not left.strip() or not right.strip():
        raise DataError(f"The formula must read 'response ~ covariates', not {formula!r}.")
    if re.search(r"[(){}+*|]", left):
        raise DataError(
            f"The left of the formula must be one column, not {formula.partition('~')[0].strip()!r}. Put an "
            "odd name in backticks; to order or turn round the levels use --levels or --direction."
        )
    response = _column(left.strip(), quoted)
    outcome = _predictors(right, quoted, response, "the formula")
    if missing is None:
        return response, outcome, outcome
    listed = _with_placeholders(_as_sum(missing), quoted).rpartition("~")[2]
    return response, outcome, _predictors(_commas_to_sums(listed), quoted, response, "missing")


def _as_sum(missing: Any) -> str:
    if isinstance(missing, str):
        return missing
    if not isinstance(missing, Iterable) or not all(isinstance(term, str) for term in missing):
        raise DataError(f"missing must list covariates, such as 'drug + baseline', not {missing!r}.")
    # In a list, "body weight" can only be a name.
    return " + ".join(f"`{term}`" if re.fullmatch(r"\w+( \w+)+", term) else term for term in missing)


def _commas_to_sums(terms: str) -> str:
    depth, pieces = 0, []
    for piece in re.findall(f"{_STRING}|.", terms, flags=re.DOTALL):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        pieces.append("+" if piece == "," and depth == 0 else piece)
    return "".join(pieces)


def _with_placeholders(formula: str, quoted: list[str]) -> str:
    def replace(found: re.Match[str]) -> str:
        if not (found[1] or found[2]):
            return found[0]
        quoted.append(found[1] or found[2][1:-1])
        return f"_quoted{quoted.index(quoted[-1])}_"

    return _QUOTED_NAME.sub(replace, formula)


def _column(name: str, quoted: list[str]) -> str:
    return _PLACEHOLDER.sub(lambda found: quoted[int(found[1])], name)


def _as_written(expression: str, quoted: list[str]) -> str:
    def spell(found: re.Match[str]) -> str:
        name = quoted[int(found[1])]
        return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"

    return _PLACEHOLDER.sub(spell, expression)


def _predictors(terms: str, quoted: list[str], response: str, where: str) -> Predictors:
    aliases = _Aliases(quoted)
    kept, written = [], {}
    for term in _parse(terms.strip() or "1", quoted, where):
        factors, names = [], []
        for factor in term.factors:
            is_lookup = factor.eval_method is Factor.EvalMethod.LOOKUP
            names.append(_column(factor.expr, quoted) if is_lookup else _as_written(factor.expr, quoted))
            factors.append(aliases.rewrite(factor))
        if where == "missing" and [folded(name) for name in names] == [folded(response)]:
            continue  # it is always there, last
        read = [use.column for alias, use in aliases.uses.items() if any(alias in f.expr for f in factors)]
        if response in read:
            raise DataError(
                f"{':'.join(names)} in {where} uses the response. The response cannot be a covariate; "
                "the missingness model always has it, as one linear term."
            )
        written.update({f.expr: name for f, name in zip(factors, names, strict=True) if f.expr != "1"})
        kept.append(Term(factors))
    uses = {alias: use for alias, use in aliases.uses.items() if any(alias in expr for expr in written)}
    return Predictors(SimpleFormula(kept, _ordering="none"), uses, written)


def _parse(terms: str, quoted: list[str], where: str) -> SimpleFormula:
    written = _as_written(terms, quoted)
    try:
        tokens = list(tokenize(terms))
        if any(token.token == "." for token in tokens):
            raise DataError(f"Name the covariates in {where}: '.' would take in identifiers and dates too.")
        for token, following in pairwise(tokens):
            if token.kind.value in ("name", "python") and following.token in ("^", "**"):
                name = _as_written(token.token, quoted)
                raise DataError(
                    f"In {where}, a power of {name} would mean {name} itself. Write I({name}**2)."
                )
        parsed = Formula(terms)
    except DataError:
        raise
    except Exception as error:  # formulaic lets SyntaxError and others through
        cause = _as_written(str(error).partition("\n")[0].rstrip("."), quoted)
        raise DataError(
            f"Cannot understand {written!r} in {where}: {cause}. "
            "A name with spaces or signs in it needs backticks, as in `body weight`."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise DataError(
            f"Cannot use {written!r} in {where}: it must be one sum of terms, with no | or second ~."
        )
    if "1" not in [str(term) for term in parsed]:
        raise DataError(f"The model always has its intercepts: remove '0 +' or '- 1' from {where}.")
    return parsed


class _Aliases(ast.NodeTransformer):
    """Rewrites factors over aliases, and remembers the use of a column that each alias stands for."""

    def __init__(self, quoted: list[str]) -> None:
        self.quoted = quoted
        self.uses: dict[str, Use] = {}
        self.literals: tuple[Any, ...] = ()

    def rewrite(self, factor: Factor) -> Factor:
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            return factor
        self.literals = ()
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            return Factor(self._alias(factor.expr, "bare").id, eval_method="lookup")
        tree = ast.parse(factor.expr, mode="eval")
        constants = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)]
        self.literals = tuple(value for value in constants if isinstance(value, str | int | float))
        if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
            raise DataError(f"In {_as_written(factor.expr, self.quoted)}, write a power with **, not ^.")
        return Factor(ast.unparse(self.visit(tree)), eval_method="python")

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Attribute) and ast.unparse(node.func).split(".")[0] not in _NAMESPACES:
            node.func.value = self.visit(node.func.value)  # a method, as in age.clip(18)
        is_factor = ast.unparse(node.func) == "C"
        node.args = [
            self._alias(ast.unparse(argument), "factor")
            if is_factor and i == 0 and _is_name(argument)
            else self.visit(argument)
            for i, argument in enumerate(node.args)
        ]
        node.keywords = [self.visit(argument) for argument in node.keywords]
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return node if node.id in _CONTRASTS else self._alias(node.id, "value")

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if ast.unparse(node).split(".")[0] in _NAMESPACES:
            return node
        # R's names have dots in them, as in log(body.weight).
        return self._alias(ast.unparse(node), "value") if _is_name(node) else self.generic_visit(node)

    def _alias(self, name: str, role: str) -> ast.Name:
        use = Use(_column(name, self.quoted), role, self.literals)
        alias = next((a for a, known in self.uses.items() if known == use), f"_column{len(self.uses)}_")
        self.uses[alias] = use
        return ast.Name(alias, ast.Load())


def _is_name(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) or (isinstance(node, ast.Attribute) and _is_name(node.value))
