population: |
  f =~ 0.7*x1 + 0.6*x2 + -0.5*x3
  g =~ 0.7*x4 + 0.6*x5 + 0.8*x6
  g ~ 0.3*f + 0.2*x + 0.1*z + 0.2*x:z
  x ~ 1*1
model: |
  f =~ x1 + x2 + x3
  g =~ x4 + x5 + x6
  g ~ a*f + b*x + z + x:z
  both := a + b
sample_sizes: [150]
replications: 3
procedures: [bw, {estimator: bw, debias: true}, {estimator: ml, standardize: true}]
figures: []
