"""Fixtures for all tests."""

import pytest


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    """An empty working folder, which is where a run writes."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
