"""The declarations in the `parameters` block of a Stan program. Nothing in the program is run."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_COMMENT = re.compile(r'"(?:[^"\\]|\\.)*"|//[^\n]*|/\*.*?\*/|#(?!include)[^\n]*', re.DOTALL)
_BLOCK = re.compile(r"(?:^|\})\s*parameters\s*\{([^{}]*)\}")
_SIZES = r"(?:\[(?:[^\[\]]|\[[^\[\]]*\])*\])"
_DECLARATION = re.compile(rf"(?:array\s*{_SIZES}\s*)?(\w+)\s*(?:<(.*)>)?\s*{_SIZES}?\s*(\b[A-Za-z].*)", re.DOTALL)
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "pi": lambda: np.pi,
    "e": lambda: np.e,
    "positive_infinity": lambda: np.inf,
    "negative_infinity": lambda: -np.inf,
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "abs", "fmin", "fmax", "square")},
}


class UnknownTransformError(Exception):
    """A transform cannot be worked out. The message completes "because ..."."""


@dataclass(frozen=True)
class Declaration:
    """A parameter, its type such as "vector", and the text of its `lower`, `upper`, `offset` or `multiplier`."""

    name: str
    kind: str
    constraints: Mapping[str, str]


def declarations(program: str) -> list[Declaration]:
    """Return the parameters in the order of the program."""
    block = _BLOCK.search(_COMMENT.sub(" ", program))
    if block is None or "#include" in block[1]:
        raise UnknownTransformError("the program's parameters block is missing, or includes another file")
    found = []
    for statement in filter(None, map(str.strip, block[1].split(";"))):
        match = _DECLARATION.fullmatch(statement)
        names = [name.strip() for name in re.sub(_SIZES, "", match[3]).split(",")] if match else []
        if match is None or not all(re.fullmatch(r"\w+", name) for name in names):
            raise UnknownTransformError(f"the declaration {' '.join(statement.split())!r} is not understood")
        parts = re.split(r"(?:^|,)\s*(lower|upper|offset|multiplier)\s*=", match[2] or "")
        found += [Declaration(name, match[1], dict(zip(parts[1::2], parts[2::2], strict=True))) for name in names]
    return found


def names_in(expression: str) -> set[str]:
    """Return the variables that an expression uses."""
    return set(re.findall(r"(?<![\w.])[A-Za-z]\w*\b(?!\s*\()", expression))


def widened(value: Any, dimensions: int) -> Any:
    """Add axes after that of the draws, so that a vector lines up with each vector of an array, as in Stan."""
    return np.expand_dims(value, tuple(range(1, 1 + dimensions - np.ndim(value)))) if np.ndim(value) else value


def evaluate(expression: str, values: Mapping[str, Any]) -> Any:
    """Compute simple arithmetic on numbers and on the given variables, whose first axis is the draws."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return number
            case ast.Name(id=name) if name in values:
                return values[name]
            case ast.Subscript(value=whole, slice=index):
                places = list(map(value, index.elts if isinstance(index, ast.Tuple) else [index]))
                if all(isinstance(place, int) and place > 0 for place in places):
                    return value(whole)[(slice(None), *(place - 1 for place in places))]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                a, b = value(left), value(right)
                if min(np.ndim(a), np.ndim(b)) > 1 and not isinstance(op, ast.Add | ast.Sub):
                    raise SyntaxError  # a product of matrices
                a, b = (widened(own, max(np.ndim(a), np.ndim(b))) for own in (a, b))
                if isinstance(op, ast.Div) and isinstance(a, int) and isinstance(b, int):
                    return int(a / b)  # Stan divides whole numbers as such
                return _OPERATORS[type(op)](float(a) if isinstance(op, ast.Pow) and isinstance(a, int) else a, b)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in _FUNCTIONS:
                given = list(map(value, arguments))
                return _FUNCTIONS[name](*(widened(own, max(map(np.ndim, given))) for own in given))
        raise SyntaxError

    try:
        # A name such as lambda is Python's own, so each gets a suffix.
        text = re.sub(r"(?<![\w.])([A-Za-z]\w*)\b(?!\s*\()", r"\1_", " ".join(expression.split())).replace("^", "**")
        values = {f"{name}_": own for name, own in values.items()}
        return value(ast.parse(text, mode="eval").body)
    except (SyntaxError, ArithmeticError, TypeError, ValueError, IndexError) as error:
        raise UnknownTransformError(
            f"{expression.strip()!r} depends on the data, or is not simple arithmetic"
        ) from error
