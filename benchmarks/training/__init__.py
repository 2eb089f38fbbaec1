"""What the options for training and for few rows gain, on real networks' features."""
