"""The estimators, one to a file. `base.Discrepancy` says how to add one."""
