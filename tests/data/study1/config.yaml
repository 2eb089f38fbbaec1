population: y ~ 0.2*x
model: y ~ x
sample_sizes: [50]
replications: 5
figures: []
