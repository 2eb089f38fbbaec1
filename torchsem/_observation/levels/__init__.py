"""The first stage for rows within clusters, and the normal likelihood of such rows."""
