"""Fitting: from options and data, through sample moments and a solver, to a result.

`pipeline` holds the steps that every kind of fit runs.
"""
