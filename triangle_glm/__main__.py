"""``python -m triangle_glm`` runs the command line."""

import sys

from triangle_glm.cli import main

if __name__ == "__main__":
    sys.exit(main())
