"""Files to triangles.

`read.Reader` takes a file through these stages:

1. `files` opens it, with `text` or `workbook`, and gives a `sheet` of cells or a typed table.
2. `blocks` cuts a sheet into its tables, unless `long` finds it to be one long table.
3. `layout` and `wide`, or `columns`, find which cells are origins, ages and amounts.
4. `triangles.building` places those in time.
5. `checks` tests that the result is a triangle of amounts, and agrees with its titles.

A stage that needs a keyword raises `hints.AmbiguousInput`, which holds the keywords that would do.
Following them gives both the one message that asks for everything and the list in `segments`.
"""

from triangle_glm.readers.read import read_triangle
from triangle_glm.readers.segments import read_segment

__all__ = ["read_segment", "read_triangle"]
