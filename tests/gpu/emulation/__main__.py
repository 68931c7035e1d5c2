"""`python -m tests.gpu.emulation ARGS` is `neko-py ARGS` with an emulated GPU."""

from neko_py.cli import main
from tests.gpu.emulation import emulated

with emulated():
    main()
