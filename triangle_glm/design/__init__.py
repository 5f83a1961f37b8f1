"""From a formula to matrices: terms, rank and estimability."""
