"""The workbench: a local web page on which a review's selections are made by clicking.

A click names an operation in `development` or `selecting`, which says what keys of the file change.
`document` changes them, `session` runs the new text before accepting it, and `views` and `exhibit`
write out the figures. The page in ``static`` only draws them.
"""
