"""A row of elements along one direction: where its vertices lie, and what its ends meet."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from neko_py.mesh.elements import Elements

#: The ratio of two element sizes in a row.
Grading = Annotated[float, Field(ge=1e-6, le=1e6)]


def graded_fractions(
    vertices: np.ndarray, count: int, grading: float, symmetric: bool = False
) -> np.ndarray:
    """Where vertices 0 to `count` lie between 0 and 1, with sizes in geometric progression.

    The last element, or if `symmetric` the middle one, is `grading` times as long as the first.
    """
    steps = (count - 1) // 2 if symmetric else count - 1
    if grading == 1 or steps == 0:
        return vertices / count
    rate = math.log(grading) / steps
    if not symmetric:
        return np.where(vertices == count, 1, np.expm1(rate * vertices) / math.expm1(rate * count))
    total = math.expm1(rate * (count // 2)) + math.expm1(rate * ((count + 1) // 2))
    from_end = np.expm1(rate * np.minimum(vertices, count - vertices)) / total
    return np.where(2 * vertices <= count, from_end, 1 - from_end)


def close_ends(
    elements: Elements, direction: int, stride: int, count: int, zones: tuple[int, int] | None
) -> None:
    """Label the two ends of rows of `count` elements, or without `zones` make them periodic.

    Along a row, which follows reference direction `direction`, numbers rise by `stride`.
    """
    place = elements.element_ids // stride % count
    for side, end in enumerate((0, count - 1)):
        at_end, facet = place == end, 2 * direction + side
        if zones:
            elements.zones[at_end, facet] = zones[side]
        else:
            opposite = elements.element_ids[at_end] + (count - 1 - 2 * end) * stride
            elements.partners[at_end, facet] = 6 * opposite + (facet ^ 1)
