# python -m torchsem.lightning fit --config configs/lightning_adam.yaml
seed_everything: 0
model:
  spec: |
    f1 =~ x1 + x2 + x3
    f2 =~ x4 + x5 + x6
    f3 =~ x7 + x8 + x9
    f3 ~ f1 + f2
  optimizer: adam
  momentum: 0.2
data:
  data: torchsem/datasets/holzinger.csv
  batch_size: 64
  validation: 0.2
  standardize: true
trainer:
  accelerator: cpu
  max_epochs: 60
  log_every_n_steps: 1
