"""The model as a distribution of rows: densities, posteriors, scores, samples, interventions."""
