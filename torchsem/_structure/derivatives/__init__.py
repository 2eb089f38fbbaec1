"""The first and second derivatives of the implied moments in the free parameters θ."""
