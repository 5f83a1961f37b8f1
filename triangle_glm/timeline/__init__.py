"""Periods, dates, labels and their words. Nothing here knows of amounts."""
