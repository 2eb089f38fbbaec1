"""The Bures-Wasserstein distance and other matrix tools, with no knowledge of SEM.

`distance` has the distance and its derivatives, and `structured` has matrices whose form saves
work. The files beside them are general tools: factorisations, square roots, iterative solvers,
factor rotation and helpers for autograd.
"""
