"""Likelihoods that stand alone: they need the rows, and no estimate of a saturated model."""
