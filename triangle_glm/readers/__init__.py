"""Files to triangles.

`read.Reader` takes a file through these stages:

1. `files` opens it, with `text` or `workbook`, and gives a `sheet` of cells or a typed table.
2. `blocks` cuts a sheet into its tables, unless `long` finds it to be one long table.
3. `layout` and `wide`, or `columns`, find which cells are origins, ages and amounts.
4. `triangles.cells` places those in time.
5. `table` checks that the result is a triangle of amounts, and agrees with its titles.

The first two stages give the list of the file's tables, which `scan` names and pairs; every way of
reading a file is a filter on that list. A stage that needs a keyword records a question with
`errors.ask` and goes on with its first answer, so that one message asks for all of them.
`saved` and `write` handle the package's own CSV format.
"""

from triangle_glm.readers.read import read_triangle
from triangle_glm.readers.segments import read_segment

__all__ = ["read_segment", "read_triangle"]
