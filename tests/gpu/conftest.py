import shutil

import pytest

from tests.gpu.emulation import emulated
from tests.gpu.emulation.compiler import COMPILER
from tests.gpu.gpu import why_no_gpu


@pytest.fixture
def emulation(request):
    """The stand-in for CuPy, even where there is a GPU."""
    if shutil.which(COMPILER) is None:
        pytest.skip(f"the emulation needs {COMPILER}")
    request.node.user_properties.append(("cuda", "the host emulation, not on a GPU"))
    with emulated() as cupy:
        yield cupy


@pytest.fixture
def gpu(request):
    """Makes the back end "cuda" work: on a GPU if there is one, or else emulated."""
    if why_no_gpu():
        request.getfixturevalue("emulation")
    else:
        request.node.user_properties.append(("cuda", "a real GPU"))
