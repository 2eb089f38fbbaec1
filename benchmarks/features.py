"""Real networks' features, computed once and kept in the user's cache folder.

The images are Fashion-MNIST (Xiao, Rasul and Vollgraf 2017), and the sentences are the
definitions of nouns in WordNet (Princeton University). Debian has both:

    apt-get install dataset-fashion-mnist wordnet-base
"""

import gzip
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from examples.pretrained import pooled

ROWS = 3200
_IMAGES, _WORDNET = Path("/usr/share/datasets/fashion-mnist"), Path("/usr/share/wordnet")
_CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "torchsem")
_BATCH = 200
# WordNet's numbers for acts, animals, artefacts, body parts, communication, food, groups, places,
# people and plants.
_NOUN_CLASSES = (4, 5, 6, 8, 10, 13, 14, 15, 18, 20)


def _cached(network: str, compute: Callable[[], tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    path = _CACHE / f"{network.replace('/', '--')}.pt"
    if not path.exists():
        _CACHE.mkdir(parents=True, exist_ok=True)
        with torch.no_grad():
            torch.save(compute(), draft := path.with_suffix(".part"))
        draft.replace(path)
    return torch.load(path)


def _read(path: Path) -> bytes:
    if not path.exists():
        raise SystemExit("This needs: apt-get install dataset-fashion-mnist wordnet-base")
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


def image_features(network: str = "facebook/dinov2-small") -> tuple[Tensor, Tensor]:
    """The pooled output for the first test images, (ROWS, p), and their ten classes."""

    def compute() -> tuple[Tensor, Tensor]:
        pixels = np.frombuffer(_read(_IMAGES / "t10k-images-idx3-ubyte.gz"), np.uint8, offset=16)
        labels = np.frombuffer(_read(_IMAGES / "t10k-labels-idx1-ubyte.gz"), np.uint8, offset=8)
        images = torch.tensor(pixels).view(-1, 1, 28, 28)[:ROWS] / 255
        return pooled(images, network), torch.tensor(labels[:ROWS]).long()

    return _cached(network, compute)


def text_features(network: str = "sentence-transformers/all-MiniLM-L6-v2") -> tuple[Tensor, Tensor]:
    """Sentence embeddings of unit length, (ROWS, p), and the ten classes of the nouns defined."""

    def compute() -> tuple[Tensor, Tensor]:
        from transformers import AutoModel, AutoTokenizer

        lines = [x for x in _read(_WORDNET / "data.noun").decode().splitlines() if x[0] != " "]
        lines = [line for line in lines if int(line.split()[1]) in _NOUN_CLASSES]
        chosen = [lines[k] for k in np.random.default_rng(0).permutation(len(lines))[:ROWS]]
        tokenizer, model = (
            AutoTokenizer.from_pretrained(network),
            AutoModel.from_pretrained(network),
        )
        sums = []
        for start in range(0, ROWS, _BATCH):
            texts = [line.split("|")[1].strip() for line in chosen[start : start + _BATCH]]
            tokens = tokenizer(texts, padding=True, truncation=True, return_tensors="pt")
            hidden = model.eval()(**tokens).last_hidden_state
            sums.append((hidden * tokens["attention_mask"].unsqueeze(-1)).sum(1))
        labels = torch.tensor([_NOUN_CLASSES.index(int(line.split()[1])) for line in chosen])
        return torch.nn.functional.normalize(torch.cat(sums), dim=1), labels

    return _cached(network, compute)


def like_features(n: int, p: int, seed: int = 0, causes: int = 32) -> Tensor:
    """The output of a random network with so many inputs, which ends in LayerNorm. In float32."""
    generator = torch.Generator().manual_seed(seed)
    shapes = ((causes, p), (p,), (p, p), (p,))
    first, bias, second, gain = (torch.randn(shape, generator=generator) for shape in shapes)
    parts = []
    for inputs in torch.randn(n, causes, generator=generator).split(_BATCH):
        mixed = (inputs @ first / (causes / 2) ** 0.5 + bias).relu() @ second / p**0.5
        mixed += 0.2 * torch.randn(mixed.shape, generator=generator)
        parts.append(torch.nn.functional.layer_norm(mixed, (p,)) * (0.3 * gain).exp())
    return torch.cat(parts)
