"""`BWLoss` and one training step. `step.batch_loss` is the place to start."""
