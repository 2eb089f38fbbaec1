"""What a solver moves in, with a quadratic model of the loss there."""
