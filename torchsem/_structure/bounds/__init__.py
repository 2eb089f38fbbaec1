"""Keeping the model's covariance matrices positive semidefinite, and measuring how near they are
to that bound.

The matrices are Ω, of the factors' disturbances, and Ψ, of the observed variables' residuals.
"""
