"""`SEMModule` and `BWLoss`. Stored pickles name `sem` and `loss`, so those files must stay."""
