"""The solvers, which find the parameters θ that minimise a discrepancy.

`minimise` is the usual entry point. It minimises an `Objective` by a method from `descent`, in
one of the `coordinates`, or hands a constrained model to `constrained`. `decomposition` has the
alternating solvers of matrix-decomposition SEM. Every solver returns a `Solution`, which holds
the result of its own convergence test. docs/solver.md describes the algorithm.
"""
