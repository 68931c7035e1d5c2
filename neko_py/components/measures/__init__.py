"""The component `measures`, and the kinds of entry that it takes."""

from neko_py.components.measures import (  # noqa: F401 (they register)
    fluxes,
    integrals,
    loads,
    samples,
    table,
)
