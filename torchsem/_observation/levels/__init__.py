"""Two-level data: rows within clusters.

`model` is the observation model, and `stage` estimates each level's covariances. `clusters`
summarises the rows, and `posterior` has the normal likelihood and the notation that the other
modules use. `normal_clusters` and `slope_likelihood` serve fits without a saturated model.
"""
