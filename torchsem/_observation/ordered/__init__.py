"""Ordered items: binary or ordinal columns, each a normal variable cut at its thresholds.

`model` is the observation model. `stage` estimates the sample moments, from `margins` for one
variable at a time and then `pairs` for the correlations. `structure` gives the implied moments.
"""
