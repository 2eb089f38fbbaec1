"""Simulations of bias, coverage, the size of tests, and how reliably the solver converges."""
