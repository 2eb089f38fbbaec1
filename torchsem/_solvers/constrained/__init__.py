"""Minimisation under equality or inequality constraints, or with a penalty such as the lasso.

`sequential_quadratic` is the solver, `box_quadratic` solves the subproblem of each of its steps,
and `penalties` defines the penalties.
"""
