"""Minimisers of a discrepancy. Each returns a `Solution` with its own convergence test."""
