"""Numbers and tables written for people. Any layer may use these to show its own results."""
