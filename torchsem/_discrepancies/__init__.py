"""One small object for each estimator: its value, its gradient and its local weight W."""
