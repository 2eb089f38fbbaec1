"""Standard errors, identification and comparisons for fits by a `Likelihood`, without moments."""
