"""Diagnostic tests, back-tests and comparisons of models."""
