"""Files to triangles.

`read.Reader` takes a file through these stages:

1. `files` opens it, with `text` or `workbook`, and gives a `sheet` of cells or a typed table.
2. `blocks` cuts a sheet into its tables, unless `long` finds it to be one long table.
3. `layout` and `wide`, or `columns`, find which cells are origins, ages and amounts.
4. `triangles.cells` places those in time.
5. `table` checks that the result is a triangle of amounts, and agrees with its titles.

A stage that needs a keyword raises `hints.AmbiguousInput`, which holds keywords that would resolve it.
Reading again with those gives both one message that asks for all of them and the list of a file's
triangles in `segments`. `saved` and `write` handle the package's own CSV format.
"""

from triangle_glm.readers.read import read_triangle
from triangle_glm.readers.segments import read_segment

__all__ = ["read_segment", "read_triangle"]
