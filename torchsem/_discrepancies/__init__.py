"""The estimators, one to a file. `base.Discrepancy` is their interface, and is public."""
