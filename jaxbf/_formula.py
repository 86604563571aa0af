"""A model formula. formulaic expands its terms; its variables are read here, and no code in them is ever run."""

import ast
import functools
import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from jaxbf._errors import InputError

_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")},
    "I": lambda x: x,
    "center": lambda x: x - np.mean(x),
    "scale": lambda x: (x - np.mean(x)) / np.std(x, ddof=1),
}
_OPERATORS = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power}
_AS_FACTOR = ("C", "factor")


class Variable(NamedTuple):
    """A column, or a function of columns. ``compute`` takes a mapping from their names to their numbers."""

    name: str
    columns: tuple[str, ...]
    compute: Callable[[Any], Any] | None
    is_factor: bool


class Formula(NamedTuple):
    """A parsed formula: its response, its terms as products of variables, and whether it has an intercept.

    ``repeated`` holds the variables that are crossed with themselves, as in x:x, which leaves them as they are.
    """

    response: Variable
    terms: tuple[tuple[Variable, ...], ...]
    has_intercept: bool
    repeated: tuple[Variable, ...]

    @property
    def variables(self) -> list[Variable]:
        return list(
            {(one.name, one.is_factor): one for term in ((self.response,), *self.terms) for one in term}.values()
        )

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for variable in self.variables for name in variable.columns))

    @property
    def bare_columns(self) -> set[str]:
        """The columns that stand without a function, so that their entries decide whether they are factors."""
        return {one.name for one in self.variables if not one.compute and not one.is_factor}

    def with_factors(self, labelled: Collection[str]) -> "Formula":
        """Return the formula with these columns as factors. Where numbers are used both ways, the factor is C(name)."""
        numeric = self.bare_columns - set(labelled)

        def settled(one: Variable) -> Variable:
            if one.is_factor and one.name in numeric:
                return one._replace(name=f"C({one.name})")
            return one._replace(is_factor=True) if not one.compute and one.name in labelled else one

        if lost := next((one for one in map(settled, self.repeated) if not one.is_factor), None):
            raise InputError(
                f"The formula crosses {lost.name} with itself, which gives {lost.name} again. For its square write "
                f"I({lost.name}**2)."
            )
        terms = tuple(tuple(dict.fromkeys(map(settled, term))) for term in self.terms)
        return self._replace(response=settled(self.response), terms=terms)


def read_formula(text: object, columns: tuple[str, ...]) -> Formula:
    """Return the parsed formula. A dot in it stands for ``columns``."""
    if not isinstance(text, str) or text.count("~") != 1:
        raise InputError(f'A formula is a text such as "y ~ x1 + x2", not {text!r}. Pass hypotheses as constraints=.')
    return _read(text, columns)


@functools.lru_cache(maxsize=64)
def _read(text: str, columns: tuple[str, ...]) -> Formula:
    # formulaic loads pandas and SciPy, for which an analysis without a formula should not wait.
    from formulaic import Formula as Terms
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.algos.tokenize import tokenize

    from jaxbf._crossing import Crossing

    if "|" in re.sub(r"`[^`]*`", "", text):
        raise InputError(
            f"The formula {text!r} has a |, which is not taken. For repeated measures give FactorialAnova that column "
            "as its subject. For other random effects fit a mixed model elsewhere, and pass it to Fitted."
        )
    if "%in%" in re.sub(r"`[^`]*`", "", text):
        raise InputError(f"The formula {text!r} has %in%, which is not taken. For R's x %in% g write x:g.")
    parser = DefaultFormulaParser(operator_resolver=(crossing := Crossing()))
    try:
        sides = Terms(text, _parser=parser, _context={"__formulaic_variables_available__": columns})
        left, right = ([list(term.factors) for term in side] for side in (sides.lhs, sides.rhs))
        numbers = [factor.expr for term in right for factor in term if factor.eval_method.name == "LITERAL"]
        # formulaic would read "after - before" as the term after, without the term before.
        has_arithmetic = any(token.kind is token.Kind.OPERATOR for token in tokenize(text.partition("~")[0]))
    except InputError:
        raise
    except Exception as error:  # formulaic lets the errors of Python's parser through.
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0]
        raise InputError(f'The formula {text!r} cannot be read ({reason}). Write it as in "y ~ a + b + a:b".') from None
    if has_arithmetic or len(left) != 1 or len(left[0]) != 1 or set(numbers) - {"1"} or not right:
        raise InputError(
            f"The formula {text!r} needs one response before ~, and terms after it. Put arithmetic in I(...)."
        )
    terms = tuple(tuple(map(_variable, term)) for term in right if term[0].eval_method.name != "LITERAL")
    response = _variable(left[0][0])
    if any(one.name == response.name for term in terms for one in term):
        raise InputError(f"The response {response.name} is also a predictor in {text!r}; remove it from one side.")
    return Formula(response, terms, bool(numbers), tuple(map(_variable, crossing.repeated)))


def _variable(factor: Any) -> Variable:
    if factor.eval_method.name != "PYTHON":
        return Variable(factor.expr, (factor.expr,), None, False)
    quoted = {f"_quoted{at}": name for at, name in enumerate(re.findall(r"`([^`]*)`", factor.expr))}
    places, columns = iter(quoted), list[str]()

    def compiled(node: ast.expr) -> Callable[[Any], Any]:
        match node:
            case ast.Name(name):
                columns.append(quoted.get(name, name))
                return lambda values: values[quoted.get(name, name)]
            case ast.Constant(int() | float() as number):
                return lambda _: float(number)
            case ast.UnaryOp(ast.USub(), operand):
                inner = compiled(operand)
                return lambda values: -inner(values)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                one, other = compiled(left), compiled(right)
                return lambda values: _OPERATORS[type(operator)](one(values), other(values))
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), [argument], []) if name in _FUNCTIONS:
                inner = compiled(argument)
                return lambda values: _FUNCTIONS[name](inner(values))
        raise InputError(
            f"The formula cannot hold {factor.expr!r}: it runs no code. It takes arithmetic (** for powers), C(...) "
            f"for a factor, and {', '.join(_FUNCTIONS)}. Add anything else to the data as a column."
        )

    match tree := ast.parse(re.sub(r"`[^`]*`", lambda _: next(places), factor.expr), mode="eval").body:
        case ast.Call(ast.Name(function), [ast.Name(name)], []) if function in _AS_FACTOR:
            return Variable(quoted.get(name, name), (quoted.get(name, name),), None, True)
    compute = compiled(tree)
    return Variable(factor.expr, tuple(columns), compute, False)
