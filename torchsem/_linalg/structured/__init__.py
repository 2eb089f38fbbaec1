"""Matrices whose structure saves time and memory, with operations that exploit it.

`block_low_rank` and `arrowhead` hold the parameter-by-parameter matrices of models with many
groups, and `squares` treats those and dense tensors alike. `factor_cov` has covariances that are
low rank plus diagonal. `kronecker` builds the matrix of a quadratic form in a symmetric matrix.
"""
