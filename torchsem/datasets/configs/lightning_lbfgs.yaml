# python -m torchsem.lightning fit --config configs/lightning_lbfgs.yaml
seed_everything: 0
model:
  spec: |
    f1 =~ x1 + x2 + x3
    f2 =~ x4 + x5 + x6
    f3 =~ x7 + x8 + x9
    f3 ~ f1 + f2
  optimizer: lbfgs
data:
  data: torchsem/datasets/holzinger.csv
  standardize: true
trainer:
  accelerator: cpu
  precision: 64-true
  max_epochs: 5
  log_every_n_steps: 1
