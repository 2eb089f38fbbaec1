"""The weight matrix W of an estimator: half the Hessian of its discrepancy in the moments.

`base` has the interface and the general forms. `spectral` has the fast form that the
Bures-Wasserstein, ML and GLS estimators share, and `bures_weight` its Bures-Wasserstein case.
"""
