"""The workbench: a local web page on which a review's selections are made by clicking.

`app` receives a click and `operations` turns it into changes to keys of the review file. `session`
runs the new text before accepting it, and `views` formats the figures. The page in ``static`` only
draws them.
"""
