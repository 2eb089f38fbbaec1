"""Where a fit or training starts."""
