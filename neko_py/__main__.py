"""`python -m neko_py`, the same as `neko-py`."""

import sys

from neko_py.cli import main

if __name__ == "__main__":
    sys.exit(main())
