"""From a kernel's name, constants and argument types to machine code, through a disk cache."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import types

from neko_py.backends.cpu import advection, algebra, indexed, machine, multigrid, operators
from neko_py.backends.cpu.vectors import Span

log = logging.getLogger(__name__)

_MODULES = (advection, algebra, indexed, multigrid, operators)


def compile_kernel(
    name: str, constants: dict[str, int], arguments: Sequence[Any]
) -> Callable[..., None]:
    """The kernel's entry point, which trusts its arguments to have the types of these."""
    factory = next(vars(module)[name] for module in _MODULES if name in vars(module))
    kernel = factory(**constants)
    declared = [kind for key, kind in kernel.__annotations__.items() if key != "return"]
    signature = tuple(map(_numba_type, declared, arguments))

    # numba tells cached functions apart by name, and sees changes to the kernel's own file alone.
    # With one entry under each name, ranks that compile at once cannot mix up their entries.
    identity = repr((constants, signature, _fingerprint())).encode()
    kernel.__name__ = kernel.__qualname__ = f"{name}_{hashlib.sha256(identity).hexdigest()[:16]}"
    try:
        dispatcher = _dispatcher(kernel, cached=True)
        if not dispatcher._cache._cache_file._load_index():
            _announce()
        return dispatcher.compile(signature)
    except (RuntimeError, OSError):  # no folder can take the cache, or the disk is full
        _announce()
        return _dispatcher(kernel, cached=False).compile(signature)


def _dispatcher(kernel: Any, cached: bool) -> Any:
    return numba.njit(cache=cached, error_model="numpy", no_cfunc_wrapper=True)(kernel)


def _numba_type(declared: str, argument: Any) -> Any:
    if declared in ("int", "float"):
        return types.intp if declared == "int" else types.float64
    return types.none if argument is None else Span(numba.from_dtype(np.dtype(argument.dtype)))


@cache
def _fingerprint() -> str:
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    target = f"{machine.FEATURES} {numba.config.CPU_NAME} {numba.__version__}"
    return hashlib.sha256(b"".join(sources) + target.encode()).hexdigest()


@cache
def _announce() -> None:
    log.info("Compiling kernels for this processor; later runs load them from a cache.")
