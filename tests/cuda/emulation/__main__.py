"""`python -m tests.cuda.emulation ARGS` is `neko-py ARGS` with an emulated GPU."""

from neko_py.cli import main
from tests.cuda.emulation import emulated

with emulated():
    main()
