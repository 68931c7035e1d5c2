"""Source terms of the momentum equation. Each is an acceleration."""

from neko_py.physics.sources import basic

__all__ = ["basic"]
