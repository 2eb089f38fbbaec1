"""Start values of the parameters: from the sample moments for a fit, or neutral for training."""
