"""W, the curvature of a discrepancy in the moments, in the forms that estimators give it."""
