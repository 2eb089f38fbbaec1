"""Whole calls: `torchsem.lavaan` and lavaan get the same text and arguments, and nothing else."""
