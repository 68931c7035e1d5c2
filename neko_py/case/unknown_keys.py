"""Warnings about keys that no settings class declares."""

from collections.abc import Collection, Iterator
from typing import Any

from neko_py.case.settings import Settings
from neko_py.case.tree import KeyPath, Section
from neko_py.case.wording import nearest


def unknown_key_warnings(
    settings: Any, given: Any, excused: Collection[KeyPath], path: KeyPath = ()
) -> Iterator[str]:
    """Walk validated settings beside the part of the case that they were made from."""
    if isinstance(settings, list | tuple) and isinstance(given, list):
        for index, (item, entry) in enumerate(zip(settings, given, strict=False)):
            yield from unknown_key_warnings(item, entry, excused, (*path, index))
    elif isinstance(settings, dict) and isinstance(given, Section):
        for key, item in settings.items():
            yield from unknown_key_warnings(item, given.get(key), excused, (*path, key))
    elif isinstance(settings, Settings) and isinstance(given, Section):
        for key in settings.model_extra or ():
            if (
                key in given
                and (*path, key) not in excused
                and key not in settings.keys_not_built()
            ):
                yield f"{given.origin_of(key)} {_complaint(key, settings, given)}"
        for name, keys in settings.spellings().items():
            for key in [key for key in keys if key in given][:1]:
                item = getattr(settings, name)
                yield from unknown_key_warnings(item, given[key], excused, (*path, key))


def _complaint(key: str, settings: Settings, given: Section) -> str:
    for keys in settings.spellings().values():
        if key in keys:
            used = next(other for other in keys if other in given)
            return f'is ignored, because "{used}" sets the same thing. Remove one.'
    match = nearest(key, settings.known_keys())
    hint = f' The nearest known key is "{match}".' if match else ""
    return f"is not a known key and is ignored.{hint}"
