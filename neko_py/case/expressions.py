"""Formulas in x, y, z, t and dt, parsed once and evaluated on either back end."""

import importlib
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from neko_py.case.expression_grammar import ExpressionError, Operation, parse

__all__ = ["Expression", "ExpressionError"]


class Expression:
    """A formula from a case file.

    >>> Expression("U * (1 - y^2)", {"U": 1.5}).evaluate(np, y=0.5)
    1.125
    """

    def __init__(self, text: str, constants: Mapping[str, object] | None = None) -> None:
        self.text = text
        self.program = parse(text, constants or {})
        #: Those of x, y, z, t and dt that the value depends on.
        self.variables = frozenset(item for item in self.program if isinstance(item, str))

    def evaluate(
        self, xp: Any, x: Any = None, y: Any = None, z: Any = None, t: Any = None, dt: Any = None
    ) -> Any:
        """The value, as a new array of the module `xp`, or as a float if it involves no array.

        Only the variables in use need be given. The result may be infinite or NaN.
        """
        given = {"x": x, "y": y, "z": z, "t": t, "dt": dt}
        if missing := sorted(name for name in self.variables if given[name] is None):
            raise ExpressionError(
                f'The expression "{self.text}" uses {", ".join(missing)}, which has no value here.'
            )
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for item in self.program:
                if isinstance(item, Operation):
                    stack[-item.arity :] = [_apply(xp, item.ufunc, stack[-item.arity :])]
                else:
                    value = given[item] if isinstance(item, str) else item
                    stack.append(float(value) if isinstance(value, Real) else value)
        # A lone variable would otherwise hand the caller its own coordinates to overwrite.
        return stack[0] * 1.0 if len(self.program) == 1 else stack[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.program == other.program

    def __hash__(self) -> int:
        return hash(self.program)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"


def _apply(xp: Any, ufunc: str, arguments: list[Any]) -> Any:
    # Plain numbers stay on the host, where they cost no kernel launch.
    plain = all(isinstance(argument, float) for argument in arguments)
    module = np if plain else xp
    if ufunc in ("erf", "erfc"):
        module = importlib.import_module("scipy.special" if module is np else "cupyx.scipy.special")
    if ufunc == "heaviside":
        arguments = [*arguments, 1.0]  # step(0) = 1
    result = getattr(module, ufunc)(*arguments)
    return float(result) if plain else result
