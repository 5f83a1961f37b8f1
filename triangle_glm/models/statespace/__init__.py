"""Models that subclass statsmodels' ``MLEModel``."""
