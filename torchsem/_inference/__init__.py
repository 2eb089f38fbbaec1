"""Standard errors, tests, fit indices and diagnoses."""
