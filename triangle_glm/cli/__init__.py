"""The ``triangle-glm`` command."""

from triangle_glm.cli.commands import main

__all__ = ["main"]
