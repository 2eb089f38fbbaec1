"""Unconstrained quasi-Newton minimisation, in any of the solver's coordinates.

`cycles` has the main loop. `bfgs` runs one cycle of steps for a batch, and `lbfgs` for a single
problem. `scoring` has the Fisher scoring steps that may come before a cycle.
"""
