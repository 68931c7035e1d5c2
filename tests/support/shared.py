"""Locate the reference data that is kept beside the project."""

from pathlib import Path

import pytest

SHARED_FOLDER = Path(__file__).resolve().parents[3] / "shared"


def shared_path(*parts):
    """The path of a reference file or folder; skips the test where it is absent."""
    path = SHARED_FOLDER.joinpath(*parts)
    if not path.exists():
        pytest.skip(f"the reference data {path} is not on this machine")
    return path
