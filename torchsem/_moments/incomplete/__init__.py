"""The first stage for rows with missing values, and the normal likelihood of such rows."""
