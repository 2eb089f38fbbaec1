"""Multiple imputation under a normal model: `columns` reads a table, and `sampler` draws values."""
