"""Case files: from text to checked settings."""

from neko_py.case.case import Case

__all__ = ["Case"]
