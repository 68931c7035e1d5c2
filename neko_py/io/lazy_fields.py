"""Fields that are read one at a time, so that a restart never holds a whole checkpoint."""

from collections.abc import Callable, Collection, Iterator, Mapping

import numpy as np


class LazyFields(Mapping[str, np.ndarray]):
    def __init__(self, names: Collection[str], read: Callable[[str], np.ndarray]) -> None:
        self._names, self._read = names, read

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            raise KeyError(name)
        return self._read(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)
