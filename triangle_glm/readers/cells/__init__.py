"""The first stage: the cells of a file, whatever its format, encoding and locale."""
