"""Plots. Each takes ``ax=`` or ``fig=`` and returns the figure."""
