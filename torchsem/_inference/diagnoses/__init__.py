"""What is doubtful about a fit, as flags and notes."""
