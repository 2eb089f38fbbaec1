"""Fits by the likelihood of each row or cluster, which need no estimate of a saturated model.

`base` has the interface, `units` the weights and clusters, and `maximum` the solver, with its
`loss` and `coordinates`. `rough_moments` gives the start, and `predictors` what the likelihood
leaves out. The likelihoods themselves are in `normal_rows`, and in `_observation` for other kinds
of data.
"""
