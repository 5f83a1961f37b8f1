"""Periods, dates, labels and their vocabulary, and the interpolation of development between ages."""
