"""Builds a kernel's text for the host with g++, and runs it as a grid of fibres."""

import ctypes
import functools
import hashlib
import os
import platform
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

HERE = Path(__file__).parent
COMPILER = "g++"
FLAGS = "-std=c++17 -shared -fPIC -pipe -w -fno-exceptions -fno-rtti -fno-strict-aliasing"
# Without start files, .bss holds the shared memory and nothing else.
KERNEL_FLAGS = (
    "-O1 -nostartfiles -nodefaultlibs -fvisibility=hidden -fno-asynchronous-unwind-tables"
)
SANITIZER_FLAGS = "-fsanitize=address -g1"


class KernelFault(Exception):
    """A kernel, or its launch, would fail or be undefined on a GPU."""


class Parameter(NamedTuple):
    #: "*" for a pointer, "&" for a pointer to const, " " for a value.
    access: str
    dtype: np.dtype


def cache_folder():
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("NEKO_PY_EMULATION_CACHE") or base / "neko_py" / "emulation")


def sanitizer_environment():
    """The variables under which a new Python process runs kernels with AddressSanitizer."""
    libraries = [_ask(f"-print-file-name={name}.so") for name in ("libasan", "libstdc++")]
    options = "detect_leaks=0:detect_stack_use_after_return=0:redzone=128"
    return {"LD_PRELOAD": ":".join(libraries), "ASAN_OPTIONS": options}


def is_sanitized():
    return hasattr(ctypes.CDLL(None), "__asan_init")


@functools.cache
def _ask(option):
    return subprocess.check_output([COMPILER, option], text=True).strip()


def _build(text, flags):
    """The library for a text, from the cache if it is there. Ranks may race to build it."""
    identity = [text, (HERE / "device.h").read_text(), FLAGS, flags, _ask("--version")]
    digest = hashlib.sha256(repr([*identity, platform.machine()]).encode()).hexdigest()
    library = cache_folder() / f"{digest[:32]}.so"
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        environment = {key: value for key, value in os.environ.items() if key != "LD_PRELOAD"}
        with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
            built = Path(scratch, "built.so")
            command = [
                COMPILER,
                *f"{FLAGS} {flags}".split(),
                f"-I{HERE}",
                "-xc++",
                "-",
                "-o",
                built,
            ]
            done = subprocess.run(
                command, input=text, text=True, capture_output=True, env=environment
            )
            if done.returncode:
                raise KernelFault(f"the kernel does not compile:\n{done.stderr[:4000]}")
            built.replace(library)
    return str(library)


def build_kernel(text, name):
    # The unnamed namespace makes the statics of templates local, as AddressSanitizer needs.
    unit = f'#include "device.h"\nnamespace {{\n#line 1 "{name}.cu"\n{text}\n}}\nEMULATE({name})\n'
    return _build(unit, f"{KERNEL_FLAGS} {SANITIZER_FLAGS if is_sanitized() else ''}")


@functools.cache
def _grid_library(portable):
    flags = "-O2 -fcf-protection=none" + " -DPORTABLE_FIBRES" * portable
    library = ctypes.CDLL(_build((HERE / "grid.cpp").read_text(), flags))
    library.position.restype, library.run_grid.restype = ctypes.c_void_p, ctypes.c_bool
    pointer, count = ctypes.c_void_p, ctypes.c_uint
    library.run_grid.argtypes = [pointer, pointer, pointer, count, count, ctypes.c_bool, pointer]
    return library


class HostKernel:
    """`portable` asks for the fibres of <ucontext.h>, which machines other than x86-64 get."""

    def __init__(self, text, name, portable=False):
        self.name, self._grid = name, _grid_library(portable)
        self._library = ctypes.CDLL(build_kernel(text, name))
        self._shared = (ctypes.c_void_p * 2)()
        codes = self._attach()
        #: The C signature, as the compiler sees it.
        self.parameters = [
            Parameter(codes[i], np.dtype(codes[i + 1 : i + 3])) for i in range(0, len(codes), 3)
        ]
        self.most_threads = self._library.emulated_launch_bound()
        #: With the padding between arrays. The sanitizer's red zones hide the true size.
        self.shared_bytes = 0 if is_sanitized() else self._shared[1] - self._shared[0]

    def _attach(self):
        codes = ctypes.create_string_buffer(2048)
        self._library.emulated_setup(ctypes.c_void_p(self._grid.position()), codes, self._shared)
        return codes.value.decode()

    def run(self, blocks, threads, values, backwards):
        """`values` holds eight bytes for each argument."""
        self._attach()
        fault, body = (ctypes.c_long * 5)(), self._library.emulated_thread
        if not self._grid.run_grid(body, values, self._shared, blocks, threads, backwards, fault):
            block, first, first_site, second, second_site = fault
            raise KernelFault(
                f"{self.name}: not all threads of block {block} reach the same barrier: thread "
                f"{first} {_place(first_site)}, and thread {second} {_place(second_site)}"
            )


def _place(site):
    return f"waits at line {site}" if site else "has returned"
