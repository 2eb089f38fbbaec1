"""The Bures-Wasserstein training loss, `BWLoss`. Start reading at `step.batch_loss`."""
