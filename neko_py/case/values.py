"""How the values in a case file become numbers, choices, paths and formulas.

pydantic's own conversions are too lax (`true` for 1, `"no"` for false) and know nothing of
constants. `apply_case_rules` puts ours in front of them, so that a plain `bool`, `float`, `int`,
`tuple` or `Literal` annotation on any settings class follows the rules of case files.
"""

import math
import numbers
import os
import sys
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, ValidationInfo
from pydantic_core import core_schema

from neko_py.case.expressions import Expression, ExpressionError
from neko_py.case.fortran_numbers import spelled_number
from neko_py.case.wording import shown, suggestion


def _constants(info: ValidationInfo) -> Mapping[str, Any]:
    return (info.context or {}).get("constants", {})


def _constant(name: str, wanted: str, info: ValidationInfo) -> Any:
    constants = _constants(info)
    if name in constants:
        return constants[name]
    if not constants:
        raise ValueError(f"it must be {wanted}.")
    raise ValueError(
        f"it must be {wanted}, or name one of the constants ({', '.join(constants)})."
        + suggestion(name, constants)
    )


def _real(value: Any, info: ValidationInfo, wanted: str = "a number") -> Any:
    if isinstance(value, str):
        number = spelled_number(value)
        value = _constant(value, wanted, info) if number is None else number
        if isinstance(value, list):
            raise ValueError(f"it must be {wanted}, but that constant is an array.")
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number:
        raise ValueError(f"it must be {wanted}.")
    if not abs(value) <= sys.float_info.max:
        raise ValueError("it must be a finite number.")
    return value


def _integer(value: Any, info: ValidationInfo) -> int:
    number = _real(value, info, "a whole number")
    if number != math.floor(number):
        raise ValueError("it must be a whole number.")
    if abs(number) >= 2**63:
        raise ValueError("it is too large for a whole number.")
    return int(number)


def _array(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str):
        value = _constant(value, "an array, in [ ]", info)
        if not isinstance(value, list):
            raise ValueError("it must be an array, but that constant is a number.")
    return value


def _choice(choices: list[Any], value: Any, info: ValidationInfo) -> Any:
    if all(type(choice) is int for choice in choices):
        value = _integer(value, info)
    if isinstance(value, str) and value not in choices:
        spellings = {choice.lower(): choice for choice in choices if isinstance(choice, str)}
        value = spellings.get(value.strip().lower(), value)
    if any(value == c and isinstance(value, bool) == isinstance(c, bool) for c in choices):
        return value
    words = [choice for choice in choices if isinstance(choice, str)]
    hint = suggestion(value, words) if isinstance(value, str) else ""
    listed = ", ".join(map(shown, choices))
    raise ValueError(f"it must be {'one of ' if len(choices) > 1 else ''}{listed}.{hint}")


_RULES: dict[str, Callable[[Any, ValidationInfo], Any]] = {
    "float": _real,
    "int": _integer,
    "tuple": _array,
    "list": _array,
}
#: The entries of a pydantic core schema that hold further schemas.
_CHILDREN = ("schema", "items_schema", "values_schema", "choices", "steps")
_DONE = "case_rules"


def apply_case_rules(schema: Any) -> Any:
    """A copy of a field's core schema with the rules of case files before each conversion."""
    if isinstance(schema, list | tuple):
        return type(schema)(map(apply_case_rules, schema))
    # A nested model has applied the rules itself.
    if not isinstance(schema, dict) or schema["type"] == "model" or "ref" in schema:
        return schema
    if _DONE in schema.get("metadata", {}):
        return schema
    schema = schema | {key: apply_case_rules(schema[key]) for key in _CHILDREN if key in schema}
    kind = schema["type"]
    if kind in ("bool", "str"):
        return schema | {"strict": True}
    rule = partial(_choice, schema["expected"]) if kind == "literal" else _RULES.get(kind)
    if rule is None:
        return schema
    return core_schema.with_info_before_validator_function(rule, schema, metadata={_DONE: True})


def _input_path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise ValueError("it must be the name of a file.")
    path = Path(os.path.expanduser(value))
    beside_case = Path((info.context or {}).get("folder", ""), path)
    return path if os.path.exists(path) and not os.path.exists(beside_case) else beside_case


def _formula(value: Any, info: ValidationInfo) -> Expression:
    if isinstance(value, Expression):
        return value
    if not isinstance(value, str):
        value = repr(float(_real(value, info, "a number or an expression in quotes")))
    expression = Expression(value, _constants(info))
    if not expression.variables and not math.isfinite(result := expression.evaluate(None)):
        raise ExpressionError(f"the expression comes to {result}, where a finite value is needed.")
    return expression


def only_entry(value: object) -> object:
    """Neko writes the value of a scalar as an array of one."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value


Real = Annotated[float, Field(allow_inf_nan=False)]
PositiveReal = Annotated[Real, Field(gt=0)]
NonNegativeReal = Annotated[Real, Field(ge=0)]
Integer = Annotated[int, Field()]
PositiveInteger = Annotated[int, Field(gt=0)]
NonNegativeInteger = Annotated[int, Field(ge=0)]
Vector3 = tuple[Real, Real, Real]
#: A file to read: beside the case file, else in the working folder. It need not exist.
InputPath = Annotated[Path, PlainValidator(_input_path, json_schema_input_type=str)]
Formula = Annotated[
    Expression,
    PlainValidator(_formula, json_schema_input_type=str | float),
    PlainSerializer(lambda expression: expression.text, return_type=str),
]
OneFormula = Annotated[Formula, BeforeValidator(only_entry)]
