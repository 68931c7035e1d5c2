"""A resolved case as a file that stands by itself."""

import json
import os
import re
from pathlib import Path
from typing import Any

from neko_py.case.case import Case
from neko_py.case.constants import KEYS as CONSTANT_KEYS
from neko_py.case.settings import Settings

_ARRAY_OF_VALUES = re.compile(r"\[\n((?: *[^\s\[\]{}].*\n)+) *\]")


def printed_case(case: Case, settings: Settings) -> str:
    """Strict JSON in the 1.0 layout.

    Where it will be saved is unknown, so input paths are made absolute, unless the case is in the
    working folder: there they are found as they are written.
    """
    document = json.loads(case.to_json())
    data = document["case"]
    if case.folder.resolve() != Path.cwd().resolve():
        _locate_inputs(settings, data)
        _locate_tables([data.get(key) for key in CONSTANT_KEYS], case.folder)
    return _ARRAY_OF_VALUES.sub(_on_one_line, json.dumps(document, indent=2))


def _on_one_line(array: re.Match[str]) -> str:
    line = " ".join(map(str.strip, array[1].splitlines()))
    return f"[{line}]" if len(line) <= 70 else array[0]


def _locate_inputs(checked: Any, given: Any) -> Any:
    """Walk validated settings beside their data, which takes the paths as they were found."""
    if isinstance(checked, Path) and isinstance(given, str) and checked != Path(given):
        return str(checked)
    if isinstance(checked, list | tuple) and isinstance(given, list):
        given[: len(checked)] = map(_locate_inputs, checked, given)
    elif isinstance(checked, dict) and isinstance(given, dict):
        given.update({k: _locate_inputs(checked[k], given[k]) for k in checked if k in given})
    elif isinstance(checked, Settings) and isinstance(given, dict):
        for name, keys in checked.spellings().items():
            for key in [key for key in keys if key in given][:1]:
                given[key] = _locate_inputs(getattr(checked, name), given[key])
    return given


def _locate_tables(groups: list[Any], folder: Path) -> None:
    """Constants are no part of the settings."""
    for group in groups:
        for entry in group.values() if isinstance(group, dict) else group or ():
            for key in entry.keys() & {"file_name", "filename"} if isinstance(entry, dict) else ():
                if isinstance(entry[key], str) and os.path.exists(folder / entry[key]):
                    entry[key] = str(folder / entry[key])
