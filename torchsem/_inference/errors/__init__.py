"""The estimates' covariance, and from it standard errors and intervals."""
