"""The ``triangle-glm`` command.

Each command is a module with a ``SUMMARY``, ``add_flags(parser)`` and ``run(args)``, listed in
`parser`. None imports numpy or pandas before it runs, so that ``--help`` answers at once.
"""

from triangle_glm.cli.program import main

__all__ = ["main"]
