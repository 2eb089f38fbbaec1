"""Keeping Ω and Ψ positive semidefinite, and how near they are to the boundary."""
