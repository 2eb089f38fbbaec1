"""Parameters that vary from row to row: coefficients from `data()`, and moderators."""
