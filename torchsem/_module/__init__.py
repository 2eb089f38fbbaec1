"""`SEMModule` and `BWLoss`: the front that assembles the other layers."""
