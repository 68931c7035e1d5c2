"""How the values in a case file become numbers, choices, paths and formulas.

pydantic's own conversions are too lax (`true` for 1, `"no"` for false) and know nothing of
constants. `apply_case_rules` puts ours in front of them, so that a plain `bool`, `float`, `int`,
`tuple` or `Literal` annotation on any settings class follows the rules of case files.
"""

import math
import numbers
import os
import re
import sys
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
)
from pydantic_core import core_schema

from neko_py.case.expression_grammar import NAME, REFERENCE, at_column, parse
from neko_py.case.expressions import Expression
from neko_py.case.fortran_numbers import spelled_number
from neko_py.case.programs import Builder
from neko_py.case.wording import shown, suggestion

#: In an object by region, the value elsewhere.
ELSEWHERE = "default"
#: The variable that stands for a value that no region gives.
UNSET = "(unset)"


class SettingError(ValueError):
    """Raised by the validator of a whole object to blame one of its keys."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def _constants(info: ValidationInfo) -> Any:
    return (info.context or {}).get("constants", {})


def _meaning(text: str, info: ValidationInfo, open_ended: bool = True) -> Any:
    """A constant's value, a number, an expression, or a list of the last two."""
    constants = _constants(info)
    if (number := spelled_number(text)) is not None:
        return number
    for name in (text, text.strip().removeprefix("@")):
        named = constants.get(name)
        if named is not None and not isinstance(named, Expression):
            return named
    spend = getattr(constants, "spend", int)
    spend(0)
    programs, is_vector = parse(text, constants, open_ended)
    spend(sum(map(len, programs)))
    parts = [Expression(text, program=program) for program in programs]
    for part in parts:
        if not part.variables and (step := part.fault(float)):
            problem = f"it comes to {part.number}, where a finite value is needed."
            raise at_column(step.column, problem)
    return parts if is_vector else parts[0]


def _looked_up(text: str, wanted: str, info: ValidationInfo) -> Any:
    """For a key that cannot vary."""
    constants = _constants(info)
    if text.strip() in ("pi", "Pi") or text in constants or not re.fullmatch(rf"{NAME}|", text):
        return _meaning(text, info, open_ended=False)
    if isinstance(constants.get(text.rpartition("_")[0]), list):
        return _meaning(text, info, open_ended=False)
    if not constants:
        raise ValueError(f"it must be {wanted}.")
    raise ValueError(
        f"it must be {wanted}, or name one of the constants ({', '.join(list(constants)[:40])})."
        + suggestion(text, constants)
    )


def _real(value: Any, info: ValidationInfo, wanted: str = "a number") -> Any:
    if isinstance(value, str):
        value = _looked_up(value, wanted, info)
        if isinstance(value, list | dict):
            raise ValueError(f"it must be {wanted}, but that constant is an array.")
    if isinstance(value, Expression):
        for name, column in value.columns.items():
            raise at_column(column, f"it depends on {name}, but this key takes a fixed number.")
        value = value.number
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


def _array(size: int | None, value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str):
        return value
    entries = _looked_up(value, "an array, in [ ]", info)
    if not isinstance(entries, list):
        raise ValueError("it must be an array, but that constant is a number.")
    return [*entries, 0] if (size, len(entries)) == (3, 2) and "{" in value else entries


def _text(value: Any, info: ValidationInfo) -> Any:
    """Put the values at paths such as `$(fluid.Re)` into a name."""
    at_path = getattr(_constants(info), "at_path", None)
    if not (at_path and isinstance(value, str) and "$(" in value):
        return value

    def replacement(match: re.Match[str]) -> str:
        found = at_path(match[0])[1]
        if isinstance(found, bool) or not isinstance(found, str | int | float):
            raise ValueError(f"{match[0]} names no number or text in the case.")
        if len(str(found)) > 1000 or "$(" in str(found):
            raise ValueError(f"{match[0]} names text that is long, or has a path in it too.")
        return str(found)

    return re.sub(REFERENCE, replacement, value, count=100)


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
    "str": _text,
    "list": partial(_array, None),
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
        schema = schema | {"strict": True}
    rule = partial(_choice, schema["expected"]) if kind == "literal" else _RULES.get(kind)
    if kind == "tuple":
        rule = partial(_array, len(schema["items_schema"]))
    if rule is None:
        return schema
    return core_schema.with_info_before_validator_function(rule, schema, metadata={_DONE: True})


def _input_path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise ValueError("it must be the name of a file.")
    folder = (info.context or {}).get("folder", "")
    name = _text(os.fspath(value), info)
    path = Path(os.path.expanduser(name.removeprefix("$cfgdir/")))  # Feel++'s word for the folder
    beside_case = Path(folder, path)
    return path if os.path.exists(path) and not os.path.exists(beside_case) else beside_case


def _as_expression(value: Any, info: ValidationInfo) -> Expression:
    if isinstance(value, Expression):  # a copy, since each place gives it its own origin
        return Expression(value.text, program=value.program)
    return Expression(repr(float(_real(value, info, "a number or an expression in quotes"))))


def _formula(value: Any, info: ValidationInfo) -> Expression:
    value = _meaning(value, info, open_ended=False) if isinstance(value, str) else value
    if isinstance(value, list):
        raise ValueError("it must be one expression, and not an array.")
    return _as_expression(value, info)


def _components(value: Any, info: ValidationInfo, unknown: str = "") -> list[Expression]:
    """One expression or three, from any spelling. `unknown` chooses from a named function."""
    given = value
    if isinstance(given, str):
        value = _meaning(given, info)
    if isinstance(value, Mapping) and not str(given).lstrip().startswith("@"):
        return _by_region({key: _at(key, _components, value[key], info, unknown) for key in value})
    if isinstance(value, dict):
        value = _chosen(value, unknown)
    elif isinstance(given, str) and isinstance(value, list) and len(value) == 2:
        value = [*value, 0]
    if not isinstance(value, list | tuple):
        return [_as_expression(value, info)]
    entries = [_at(k, _components, entry, info) for k, entry in enumerate(value[:10])]
    if any(len(entry) != 1 for entry in entries):
        raise ValueError("its entries must be numbers or expressions, and not arrays.")
    return [entry[0] for entry in entries]


def _at(key: str | int, read: Callable[..., Any], *arguments: Any) -> Any:
    """Read an entry, and blame it for what is wrong."""
    try:
        return read(*arguments)
    except SettingError as error:
        raise SettingError(f"{key}.{error.key}", str(error)) from None
    except ValueError as error:
        raise SettingError(str(key), str(error)) from None


def _chosen(function: dict[str, Any], unknown: str) -> Any:
    if unknown == "velocity" and function.keys() & set("uvw"):
        if not {"u", "v"} <= function.keys() or ("W" in function and "w" not in function):
            raise ValueError(
                f"that function gives {', '.join(function)}, but u, v and w are needed."
            )
        return [function.get(name, 0) for name in "uvw"]
    others = [name for name in function if name not in ("u", "v", "w", "p", "rhs")]
    names = [unknown] if unknown in function else others if unknown in ("", "rhs") else []
    if len(names) != 1:
        raise ValueError(f"that function gives {', '.join(function)}. Choose one, as in @name.u.")
    return function[names[0]]


def _by_region(values: Mapping[str, list[Expression]]) -> list[Expression]:
    """Where regions overlap, the later one wins."""
    if len({len(parts) for parts in values.values()}) != 1:
        raise ValueError("it must give a value by region, and all must be numbers or all vectors.")
    results = []
    for parts in zip(*values.values(), strict=True):
        builder, named = Builder(), dict(zip(values, parts, strict=True))
        places = {k: builder.copy(part.program, keep_columns=True)[-1] for k, part in named.items()}
        builder.column = 0
        result = places.pop(ELSEWHERE) if ELSEWHERE in places else builder.variable(UNSET)
        for name, place in places.items():
            result = builder.add("where", builder.variable(f"inside({name})"), place, result)
        text = ", ".join(f"{name}: {part.text}" for name, part in named.items())
        results.append(Expression(text, program=builder.program(result)))
    return results


def components_of(unknown: str, *counts: int) -> PlainValidator:
    """Reads a key that may vary in a run, as one expression or, for other `counts`, a tuple."""

    def validate(value: Any, info: ValidationInfo) -> Any:
        wanted = info.data.get("field") or "" if unknown == "field" and info.data else unknown
        parts = _components(value, info, wanted)
        if len(parts) not in counts:
            forms = ["be one value" if count == 1 else f"have {count} entries" for count in counts]
            raise ValueError(f"it must {' or '.join(forms)}.")
        return parts[0] if counts == (1,) else tuple(parts)

    return PlainValidator(validate, json_schema_input_type=str | float | list[Any] | dict[str, Any])


def _definition(value: Any, info: ValidationInfo, may_have_parts: bool = True) -> Any:
    """The value of a constant. What comes to a number is kept as one."""
    if may_have_parts and isinstance(value, list):
        return [_at(k, _definition, entry, info, False) for k, entry in enumerate(value)]
    if may_have_parts and isinstance(value, Mapping) and value:
        return {key: _at(key, _definition, value[key], info, False) for key in value}
    meaning = _meaning(value, info) if isinstance(value, str) else value
    if isinstance(meaning, list | dict) and may_have_parts and isinstance(value, str):
        return meaning
    return meaning if getattr(meaning, "variables", ()) else _real(meaning, info)


def _normalised(vector: tuple[float, ...]) -> tuple[float, ...]:
    if not 0 < (length := math.hypot(*vector)) < math.inf:
        raise ValueError("it must be a direction, such as [0, 0, 1].")
    return tuple(part / length for part in vector)


def _positive(formula: Expression) -> Expression:
    if formula.number is not None and formula.number <= 0:
        raise ValueError("it must be greater than 0.")
    return formula


Real = Annotated[float, Field(allow_inf_nan=False)]
PositiveReal = Annotated[Real, Field(gt=0)]
NonNegativeReal = Annotated[Real, Field(ge=0)]
Integer = Annotated[int, Field()]
PositiveInteger = Annotated[int, Field(gt=0)]
NonNegativeInteger = Annotated[int, Field(ge=0)]
Vector3 = tuple[Real, Real, Real]
Direction = Annotated[Vector3, AfterValidator(_normalised)]
#: A file to read: beside the case file, else in the working folder. It need not exist.
InputPath = Annotated[Path, PlainValidator(_input_path, json_schema_input_type=str)]
_AS_TEXT = PlainSerializer(lambda expression: expression.text, return_type=str)
_AS_TEXTS = PlainSerializer(lambda parts: [part.text for part in parts], return_type=list[str])
#: In x, y, z, t and dt alone.
Formula = Annotated[
    Expression, PlainValidator(_formula, json_schema_input_type=str | float), _AS_TEXT
]
#: These may use all that a run knows, and differ by region. `physics.scope` evaluates them.
RunFormula = Annotated[Expression, components_of("", 1), _AS_TEXT]
PositiveFormula = Annotated[RunFormula, AfterValidator(_positive)]
PressureFormula = Annotated[Expression, components_of("p", 1), _AS_TEXT]
RateFormula = Annotated[Expression, components_of("rhs", 1), _AS_TEXT]
VectorFormula = Annotated[
    tuple[Expression, Expression, Expression], components_of("velocity", 3), _AS_TEXTS
]
#: One value or a vector. From a named function it takes the part that the key `field` names.
FieldFormula = Annotated[tuple[Expression, ...], components_of("field", 1, 3), _AS_TEXTS]
Definition = Annotated[
    Expression,
    PlainValidator(_definition, json_schema_input_type=str | float | list[Any] | dict[str, Any]),
]
