"""From the parameter table to implied moments, their derivatives and start values."""
