"""`fit_path`: penalised fits, and the choice among them."""
