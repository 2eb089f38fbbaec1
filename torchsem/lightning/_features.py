"""Capture the features of a Lightning step by hooks, so that a subclass's own step is seen too."""

from typing import Any

import torch
from torch import Tensor, nn

from torchsem._data.columns import read_columns
from torchsem._data.masks import MarkedRows


class FeatureWatch:
    """Hooks that last for one batch and keep its features.

    The features are what the step gave the criterion. If it never called the criterion, they
    are the output of the module, or failing that of the encoder.
    """

    def __init__(self, module: Any) -> None:
        self._names = module.model.observed
        self._criterion = module.criterion
        self._module = module
        self._encoder = module.encoder
        self._seen: dict[nn.Module, list[Tensor]] = {}
        self._in_backward = self._is_superseded = False
        self._hooks = [
            self._criterion.register_forward_pre_hook(self._see_input, with_kwargs=True),
            self._module.register_forward_hook(self._see_output),
            self._encoder.register_forward_hook(self._see_output),
        ]

    @torch.compiler.disable
    def _see_input(self, criterion: nn.Module, args: Any, kwargs: dict[str, Any]) -> None:
        x = args[0] if args else kwargs.get("x")
        if kwargs.get("mask") is not None:
            x = MarkedRows(x, kwargs["mask"], self._names).data
        if not isinstance(x, Tensor):
            x = read_columns(x, self._names, self._module.device)
        self._see_output(criterion, args, x)

    @torch.compiler.disable
    def _see_output(self, source: nn.Module, args: Any, x: Any) -> None:
        is_features = isinstance(x, Tensor) and x.ndim >= 2 and x.shape[-1] == len(self._names)
        if not is_features or self._in_backward:
            return
        if self._is_superseded:
            self._seen, self._is_superseded = {}, False
        self._seen.setdefault(source, []).append(x.detach().flatten(0, -2).clone())

    def begin_backward(self) -> None:
        """Ignore the calls that activation checkpointing repeats."""
        self._in_backward = True

    def end_backward(self) -> None:
        """Let a further evaluation replace this one: L-BFGS makes many of the same batch."""
        self._in_backward = False
        self._is_superseded = True

    def close(self) -> list[Tensor]:
        """Remove the hooks, and give the features of each call, (rows, p)."""
        for hook in self._hooks:
            hook.remove()
        sources = (self._criterion, self._module, self._encoder)
        return next((self._seen[source] for source in sources if source in self._seen), [])
