"""What every model shares when the valuation falls inside a period."""
