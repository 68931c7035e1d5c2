"""Turns the text of an expression into a postfix program.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = ("+" | "-") signed | power
    power   = atom [("^" | "**") signed]
    atom    = number | name | name "(" sum {"," sum} ")" | "(" sum ")"

A program holds only numbers, variable names and operations from the tables below, so no part of
the user's text reaches an interpreter or a compiler.
"""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from neko_py.case.fortran_numbers import UNSIGNED_NUMBER, spelled_number
from neko_py.case.wording import shown, suggestion
from neko_py.errors import InputError

MAX_LENGTH = 10_000
MAX_NESTING = 50
VARIABLES = ("x", "y", "z", "t", "dt")
NAME = r"[A-Za-z_][A-Za-z0-9_]*"


class Operation(NamedTuple):
    """A ufunc, by its NumPy or SciPy name, applied to the last `arity` values."""

    ufunc: str
    arity: int


#: A number to push, a variable to push, or an operation to apply.
Instruction = float | str | Operation

FUNCTIONS = {
    **{name: Operation(name, 1) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: Operation(name, 1) for name in ("exp", "log", "log10", "sqrt", "erf", "erfc")},
    "asin": Operation("arcsin", 1),
    "acos": Operation("arccos", 1),
    "atan": Operation("arctan", 1),
    "abs": Operation("absolute", 1),
    "step": Operation("heaviside", 1),
    "atan2": Operation("arctan2", 2),
    "min": Operation("minimum", 2),
    "max": Operation("maximum", 2),
    "mod": Operation("fmod", 2),  # Fortran's mod: the sign of the first argument.
}
_SUMS = {"+": Operation("add", 2), "-": Operation("subtract", 2)}
_PRODUCTS = {"*": Operation("multiply", 2), "/": Operation("true_divide", 2)}
_TOKEN = re.compile(rf"(?P<number>{UNSIGNED_NUMBER})|(?P<name>{NAME})|(?P<symbol>\*\*|\S)")


class ExpressionError(InputError, ValueError):
    """An expression that cannot be read; the text names the column."""


class _Token(NamedTuple):
    kind: str
    text: str
    column: int

    def __str__(self) -> str:
        return "the end" if self.kind == "end" else shown(self.text)


def parse(text: str, constants: Mapping[str, object]) -> tuple[Instruction, ...]:
    """The program for `text`, with the values of `constants` in place of their names."""
    if len(text) > MAX_LENGTH:
        raise ExpressionError(
            f"the expression has {len(text)} characters and the limit is {MAX_LENGTH}; "
            "compute it in a user file."
        )
    return _Parser(text, constants).parse()


class _Parser:
    """Recursive descent, one method a rule."""

    def __init__(self, text: str, constants: Mapping[str, object]) -> None:
        tokens = [_Token(str(m.lastgroup), m[0], m.start() + 1) for m in _TOKEN.finditer(text)]
        self.unread = [_Token("end", "", len(text) + 1), *reversed(tokens)]
        self.constants = constants
        self.program: list[Instruction] = []
        self.nesting = 0

    @property
    def ahead(self) -> _Token:
        return self.unread[-1]

    def take(self, *symbols: str) -> str | None:
        return self.unread.pop().text if self.ahead.text in symbols else None

    def error(self, token: _Token, problem: str) -> ExpressionError:
        return ExpressionError(f"at column {token.column} of the expression, {problem}")

    def parse(self) -> tuple[Instruction, ...]:
        self.sum()
        if self.ahead.kind != "end":
            raise self.error(self.ahead, f"expected one of + - * / ^ but found {self.ahead}.")
        return tuple(self.program)

    def sum(self) -> None:
        self.product()
        while symbol := self.take(*_SUMS):
            self.product()
            self.program.append(_SUMS[symbol])

    def product(self) -> None:
        self.signed()
        while symbol := self.take(*_PRODUCTS):
            self.signed()
            self.program.append(_PRODUCTS[symbol])

    def signed(self) -> None:
        # Every cycle in the grammar passes through here, so this bounds the recursion.
        if self.nesting > MAX_NESTING:
            raise self.error(self.ahead, f"the nesting passes the limit of {MAX_NESTING} levels.")
        self.nesting += 1
        if sign := self.take("+", "-"):
            self.signed()
            if sign == "-":
                self.program.append(Operation("negative", 1))
        else:
            self.power()
        self.nesting -= 1

    def power(self) -> None:
        self.atom()
        if self.take("^", "**"):
            self.signed()
            self.program.append(Operation("power", 2))

    def atom(self) -> None:
        token = self.unread.pop()
        if token.kind == "number":
            value = float(spelled_number(token.text) or 0)
            if not math.isfinite(value):
                raise self.error(token, f"the number {token} is too large.")
            self.program.append(value)
        elif token.kind == "name" and self.ahead.text == "(":
            self.call(token)
        elif token.kind == "name":
            self.program.append(self.named_value(token))
        elif token.text == "(":
            self.sum()
            self.close(token)
        else:
            raise self.error(token, f'expected a number, a name or "(" but found {token}.')

    def close(self, opening: _Token) -> None:
        if not self.take(")"):
            raise self.error(
                self.ahead,
                f'expected an operator, or ")" to close the bracket of column {opening.column}, '
                f"but found {self.ahead}.",
            )

    def call(self, name: _Token) -> None:
        if name.text not in FUNCTIONS:
            raise self.error(
                name,
                f"{name} is not a function.{suggestion(name.text, FUNCTIONS)} "
                f"The functions are {', '.join(sorted(FUNCTIONS))}.",
            )
        opening, operation, count = self.unread.pop(), FUNCTIONS[name.text], 1
        self.sum()
        while self.take(","):
            self.sum()
            count += 1
        self.close(opening)
        if count != operation.arity:
            wanted = "1 argument" if operation.arity == 1 else f"{operation.arity} arguments"
            raise self.error(name, f"{name} takes {wanted}, not {count}.")
        self.program.append(operation)

    def named_value(self, token: _Token) -> float | str:
        name = token.text
        if name in VARIABLES:
            if name in self.constants:
                raise self.error(token, f"{token} is a variable and a constant; rename the latter.")
            return name
        value = self.constants.get(name, math.pi if name == "pi" else None)
        if isinstance(value, int | float):
            return float(value)
        if value is not None:
            raise self.error(token, f"the constant {token} is an array, where a number is needed.")
        if name in FUNCTIONS:
            raise self.error(token, f"{token} is a function; write {name}(...).")
        known = [*VARIABLES, "pi", *self.constants]
        raise self.error(
            token,
            f"the name {token} is unknown.{suggestion(name, known)} "
            f'The names are {", ".join(known)}; add others under "constants".',
        )
