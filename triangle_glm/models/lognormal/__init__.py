"""Linear models of the logarithms of the increments."""
