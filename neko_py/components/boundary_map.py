"""The field of `output_boundary`."""

import numpy as np


def boundary_map(labels: np.ndarray, n: int) -> np.ndarray:
    """Give each facet's points its label from (E, 6); on an edge the higher label shows."""
    field = np.zeros((len(labels), n, n, n))
    for facet in range(6):
        points = np.moveaxis(field, 3 - facet // 2, 1)[:, -(facet % 2)]
        np.maximum(points, labels[:, facet, None, None], out=points)
    return field
