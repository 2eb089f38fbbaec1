"""Standard errors, tests, fit indices, identification and factor scores."""
