"""Fits by the likelihood of each row or cluster, which need no estimate of a saturated model.

`base` has the interface, `units` the weights and clusters, and `maximum` the solver, with its
`loss` and `coordinates`. `rough_moments` gives the start, and `predictors` what the likelihood
leaves out. `normal` is the base of the likelihoods that depend only on a covariance matrix and
means. FIML's is in `normal_rows`, with its formulas in `factor_form` and `factor_gradient`. Those
for other kinds of data are in `_observation`.
"""
