"""Checking a formula. formulaic runs formulas as Python, so it only sees those that pass."""

import ast
import dataclasses
import re
from typing import NamedTuple

from jaxcc.errors import DataError, listing

MAX_CHARACTERS, MAX_TERMS, MAX_FACTORS, MAX_DEGREE, MAX_DF = 2000, 256, 8, 20, 100

# Each function's arguments after the first, in order.
FUNCTIONS: dict[str, tuple[str, ...]] = {
    "poly": ("degree",),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "lower_bound", "upper_bound"),
    "cc": ("df", "knots", "lower_bound", "upper_bound"),
    **dict.fromkeys(("C", "I", "log", "exp", "sqrt", "center", "scale"), ()),
}
SPLINES = ("bs", "cr", "cc")
_SYNTAX = (
    "Join columns with + - * : / and brackets, as in 'poly(length, 3) * area'. The functions are "
    f"{listing(FUNCTIONS)}."
)


class FormulaFactor(NamedTuple):
    """One part of a term, such as `area` or `poly(length, 3)`.

    `inner` is a function's first argument, or the column's name. `power` is its highest power in
    the factor, and `width` bounds the columns of a numeric factor.
    """

    text: str
    function: str
    inner: str
    variables: frozenset[str]
    power: int = 1
    width: int = 1


class _Refused(Exception):
    """A formula breaks the rule that the message gives."""


def _number(node: ast.expr) -> float:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_number(node.operand)
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return float(node.value)  # type: ignore[arg-type]
    raise _Refused(f"{ast.unparse(node)} must be a number.")


def _whole(node: ast.expr, what: str, most: int) -> int:
    if not (isinstance(node, ast.Constant) and type(node.value) is int and 1 <= node.value <= most):
        raise _Refused(f"{what} must be a whole number from 1 to {most}.")
    return node.value


def _arithmetic(node: ast.expr) -> frozenset[str]:
    """Check a function's first argument, and return the columns in it."""
    if isinstance(node, ast.Name):
        if node.id in FUNCTIONS or node.id.startswith("_") or node.id == "Intercept":
            raise _Refused(f"{node.id} cannot name a column. Rename the column.")
        return frozenset([node.id])
    if isinstance(node, ast.Call):
        inner = _factor(node)
        if FUNCTIONS[inner.function] or inner.function == "C":
            raise _Refused(f"{inner.function}() cannot stand inside another function.")
        return inner.variables
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return _arithmetic(node.operand)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        columns = _arithmetic(node.left)
        if not columns or abs(_number(node.right)) > MAX_DEGREE:
            raise _Refused(f"a power must raise a column to at most {MAX_DEGREE}.")
        return columns
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Div):
        return _arithmetic(node.left) | _arithmetic(node.right)
    _number(node)
    return frozenset()


def _factor(node: ast.expr) -> FormulaFactor:
    text = ast.unparse(node)
    if isinstance(node, ast.Name):
        return FormulaFactor(text, "", text, _arithmetic(node))
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        raise _Refused(f"{text} is not a column or a function of one. {_SYNTAX}")
    name = node.func.id
    if name not in FUNCTIONS:
        raise _Refused(f"{name}() is not allowed. {_SYNTAX}")
    given = dict(zip(FUNCTIONS[name], node.args[1:], strict=False))
    given.update({str(keyword.arg): keyword.value for keyword in node.keywords})
    complete = len(given) == len(node.args) + len(node.keywords) - 1
    if not (node.args and complete and set(given) <= set(FUNCTIONS[name])):
        raise _Refused(f"{name}() takes {listing(('a column', *FUNCTIONS[name]))}.")
    first = node.args[0]
    if not (variables := _arithmetic(first)):
        raise _Refused(f"{text} has no column in it.")
    sizes = {"degree": 3 if name in SPLINES else 1}
    for key, value in given.items():
        if key == "knots" and isinstance(value, ast.List):
            sizes[key] = len([_number(knot) for knot in value.elts])
        elif key in ("degree", "df"):
            sizes[key] = _whole(value, f"{name}'s {key}", MAX_DF if key == "df" else MAX_DEGREE)
        else:
            _number(value)
    width = sizes.get("df", sizes["degree"] + sizes.get("knots", 0))
    power = width if name == "poly" else 1
    if name == "I" and isinstance(first, ast.BinOp) and isinstance(first.op, ast.Pow):
        exponent = _number(first.right)
        if exponent >= 1 and exponent.is_integer():
            first, power = first.left, int(exponent)
    return FormulaFactor(text, name, ast.unparse(first), variables, power, width)


def _count_terms(node: ast.expr) -> int:
    """Check the formula's own operators, and bound the terms that they expand to."""
    if isinstance(node, ast.Constant) and type(node.value) is int and node.value in (0, 1):
        return 1
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return _count_terms(node.operand)
    if not isinstance(node, ast.BinOp):
        _factor(node)
        return 1
    left = _count_terms(node.left)
    if isinstance(node.op, ast.Pow):
        if left == 1:
            raise _Refused(f"write the power of a column as I({ast.unparse(node)}).")
        count = left ** _whole(node.right, "the order of interactions", MAX_FACTORS)
    elif isinstance(node.op, ast.Add | ast.Sub | ast.Div):
        count = left + _count_terms(node.right)
    elif isinstance(node.op, ast.Mult):
        count = (left + 1) * (_count_terms(node.right) + 1) - 1
    elif isinstance(node.op, ast.MatMult):
        count = left * _count_terms(node.right)
    else:
        raise _Refused(_SYNTAX)
    if count > MAX_TERMS:
        raise _Refused(f"it expands to more than {MAX_TERMS} terms. Use fewer interactions.")
    return count


Term = tuple[FormulaFactor, ...]


def term_name(term: Term) -> str:
    """Write a term as it stands in a formula."""
    return ":".join(factor.text for factor in term) or "1"


@dataclasses.dataclass(frozen=True)
class Formula:
    """A checked formula: its terms in the order of fitting, with () for the intercept."""

    text: str
    terms: tuple[Term, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that it uses."""
        names = (name for term in self.terms for part in term for name in sorted(part.variables))
        return tuple(dict.fromkeys(names))


def from_terms(terms: list[Term]) -> Formula:
    """Build the formula that has these terms."""
    names = [term_name(term) for term in terms if term]
    return parse(" + ".join(names if () in terms else ["0", *names]) if names else "1")


def parse(formula: str) -> Formula:
    """Check the right-hand side of a formula against the allowed names and syntax."""
    if not isinstance(formula, str) or not formula.strip():
        raise DataError(f"The formula must be text such as 'length + area', not {formula!r}.")
    if len(formula) > MAX_CHARACTERS:
        raise DataError(f"The formula exceeds {MAX_CHARACTERS:,} characters: shorten it.")
    text = " ".join(formula.split()).removeprefix("~").strip()
    try:
        if "~" in text:
            raise _Refused("give only what follows the ~, since the response is the counts.")
        if stray := re.search(r"[^\w .,+\-*/:^()\[\]=]", text):
            raise _Refused(
                f"{stray[0]!r} is not allowed. In a column's name, write _ for anything but "
                "letters and digits."
            )
        # Python has no ':' operator, so '@' stands in for it.
        _count_terms(ast.parse(text.replace("^", "**").replace(":", "@"), mode="eval").body)
        return Formula(text, _expand(text.replace("^", "**")))
    except _Refused as error:
        reason = str(error)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        reason = f"its syntax is wrong. {_SYNTAX}"
    raise DataError(f"The formula {text[:200]!r} cannot be used: {reason}")


def _expand(text: str) -> tuple[Term, ...]:
    """Have formulaic list the terms, which evaluates nothing, and check each factor it found."""
    import formulaic

    try:
        found = [[str(part.expr) for part in term.factors] for term in formulaic.Formula(text)]
    except formulaic.errors.FormulaicError:
        raise SyntaxError from None
    terms = tuple(
        tuple(_factor(ast.parse(part, mode="eval").body) for part in term if part != "1")
        for term in found
    )
    if not terms or max(map(len, terms)) > MAX_FACTORS:
        raise _Refused(f"it needs at least one term, each of at most {MAX_FACTORS} factors.")
    return terms
