# A power analysis: how many rows does it take to find an indirect effect of 0.09?
population: |
  m ~ 0.3*x
  y ~ 0.3*m + 0.1*x
model: |
  m ~ a*x
  y ~ b*m + c*x
  indirect := a*b
sample_sizes: [50, 100, 150, 200]
replications: 500
procedures: [bw]
scale: raw
figures: [power]
