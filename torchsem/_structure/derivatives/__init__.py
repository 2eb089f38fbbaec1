"""The first and second derivatives of the implied moments in θ."""
