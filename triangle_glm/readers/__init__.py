"""Files to triangles.

`reader.Reader` takes a file through these stages, each once:

1. `cells` opens it, and gives sheets of cells or a typed table.
2. `wide.blocks` cuts a sheet into its tables, unless `long.rows` finds it to be one long table.
3. `wide.labels` completes the labels that people leave to the eye.
4. `wide.layout` and `wide.table`, or `long.roles`, say which cells are origins, ages and amounts.
5. `triangles.building` places those in time.
6. `checks` asks whether the result is a triangle of amounts, and agrees with its titles.

A stage that needs a keyword raises `doubts.Unsettled`, which holds the keywords that would do.
Following them gives both the one message that asks for everything and the list in `contents`.
"""

from triangle_glm.readers.read import read_triangle
from triangle_glm.readers.segments import read_segment

__all__ = ["read_segment", "read_triangle"]
