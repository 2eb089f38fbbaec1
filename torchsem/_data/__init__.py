"""Reading and checking the data that a user passes: rows, covariance matrices or loaders.

Start at `sources`, which lists the three forms that the data take once they are read.
"""
