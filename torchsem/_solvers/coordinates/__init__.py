"""The coordinates that a solver can move in, each with a quadratic model of the loss there.

`plain` moves the parameters themselves, and defines the interface. `bounded` moves square roots,
so that no variance can be negative. `diagonal` and `exploratory` are for wide models, which have
too many parameters for a full information matrix.
"""
