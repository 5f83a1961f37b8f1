"""How a reserve's error emerges year by year: the one-year view, its run-off and the risk margin."""
