"""What each kernel takes of a GPU, found by compiling it with NVRTC. Needs no GPU and no driver."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from neko_py.backends import samples
from neko_py.backends.gpu import devices, sources
from neko_py.backends.gpu.backend import COMPILER_OPTIONS
from neko_py.backends.kernels import Kernels
from neko_py.errors import InputError

#: The limits of one block, which are the same on every device that CUDA 12 supports.
MOST_THREADS, MOST_REGISTERS = 1024, 65536
#: What CuPy adds to the options of every kernel that it compiles for a run.
_CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


class Recorder(Kernels):
    """Notes the launches, and runs nothing."""

    def __init__(self) -> None:
        self.launches: list[tuple[sources.KernelSource, tuple[Any, ...]]] = []

    def launch(self, name: str, constants: dict[str, Any], *arguments: Any) -> None:
        self.launches.append((sources.specialise(name, constants, arguments), arguments))


class Usage(NamedTuple):
    """Registers are those of a thread. The other sizes are in bytes."""

    threads: int
    registers: int = 0
    shared: int = 0
    #: Local memory of a thread: spilled registers, and arrays that could not stay in registers.
    stack: int = 0
    spills: int = 0
    compiler_error: str = ""

    @property
    def fault(self) -> str:
        """Why the kernel could not be launched, or nothing."""
        # Registers are dealt out to whole warps, in eights a thread.
        registers = -(-self.threads // 32) * 32 * -(-self.registers // 8) * 8
        for what, used, limit in (
            ("threads", self.threads, MOST_THREADS),
            ("registers", registers, MOST_REGISTERS),
            ("bytes of shared memory", self.shared, sources.SHARED_BYTES),
        ):
            if used > limit:
                return f"a block needs {used} {what}, and the limit is {limit}"
        return self.compiler_error


def specialisations(
    orders: Iterable[int], dimension: int = 3
) -> Iterator[tuple[int | None, str, sources.KernelSource]]:
    """The order (None for any), label and source of each distinct kernel of the samples."""
    seen = set()
    for order in (None, *orders):
        calls = samples.vector_samples(3, 2)
        if order:
            calls = samples.element_samples(order, 2, dimension=dimension)
        for sample in calls:
            recorder = Recorder()
            sample.run(recorder)
            for source, _ in recorder.launches:
                if source.text not in seen:
                    seen.add(source.text)
                    yield order, f"{sample.kernel} {sample.variant}".strip(), source


def survey(
    architecture: str, orders: Iterable[int], dimension: int = 3
) -> Iterator[tuple[int | None, str, Usage]]:
    """Compile every specialisation. A bad architecture is refused at once."""
    compiler = Compiler(architecture)

    def rows() -> Iterator[tuple[int | None, str, Usage]]:
        pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))  # NVRTC releases the GIL
        try:
            kernels = specialisations(orders, dimension)
            yield from pool.map(lambda row: (row[0], row[1], compiler.usage(row[2])), kernels)
        finally:
            pool.shutdown(cancel_futures=True)

    return rows()


class Compiler:
    def __init__(self, architecture: str) -> None:
        try:
            self._nvrtc = devices.import_cupy().cuda.nvrtc
            version, known = self._nvrtc.getVersion(), self._nvrtc.getSupportedArchs()
        except Exception as error:
            cause = error.cause if isinstance(error, devices.NoDevice) else devices.brief(error)
            raise InputError(
                f"--compile needs CuPy and NVRTC ({cause}). Install the `nvrtc` extra: "
                "`pip install '.[nvrtc]'` in neko_py's folder, or `scripts/setup`."
            ) from None
        names = [f"sm_{number}" for number in known]
        if architecture not in names:
            raise InputError(
                f'--compile: NVRTC {version[0]}.{version[1]} does not know "{architecture}". '
                f"Use one of {', '.join(names)}."
            )
        self._options = [*COMPILER_OPTIONS, *_CUPY_OPTIONS, f"-arch={architecture}"]
        self._options.append("--ptxas-options=-v")
        if version >= (12, 9):  # for a kernel from its own cache, NVRTC would report nothing
            self._options.append("--no-cache")

    def usage(self, source: sources.KernelSource) -> Usage:
        nvrtc = self._nvrtc
        program = nvrtc.createProgram(source.text, f"{source.name}.cu", (), ())
        try:
            nvrtc.compileProgram(program, self._options)
        except nvrtc.NVRTCError as error:
            lines = [line for line in nvrtc.getProgramLog(program).splitlines() if "error" in line]
            return Usage(source.threads, compiler_error=lines[0] if lines else str(error))
        else:
            return _read_report(source.threads, nvrtc.getProgramLog(program))
        finally:
            nvrtc.destroyProgram(program)


def _read_report(threads: int, report: str) -> Usage:
    def total(what: str) -> int:
        return sum(map(int, re.findall(rf"(\d+) {what}", report)))

    if not total("registers"):
        return Usage(threads, compiler_error="the compiler did not report on the kernel")
    sizes = (total(f"bytes {what}") for what in ("smem", "stack frame", "spill stores"))
    return Usage(threads, total("registers"), next(sizes), next(sizes), next(sizes))
