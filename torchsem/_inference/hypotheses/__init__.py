"""Tests of a model and of its restrictions, and the fit indices."""
