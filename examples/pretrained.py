"""A pretrained network's features of scikit-learn's digits, for the other examples.

They need `pip install scikit-learn transformers`, and download each network once. With `--short`
the pixels stand in for the features, and nothing is downloaded.
"""

import sys

import torch

IS_SHORT = "--short" in sys.argv
SIDE = 56  # Four of DINOv2's patches.
IMAGENET_MEAN, IMAGENET_SD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


@torch.no_grad()
def pooled(images, network):
    """The network's pooled output for grey images (n, 1, height, width) between 0 and 1."""
    from transformers import AutoModel

    model = AutoModel.from_pretrained(network).eval()
    images = torch.nn.functional.interpolate(images, SIDE, mode="bilinear")
    mean, sd = (torch.tensor(x).view(3, 1, 1) for x in (IMAGENET_MEAN, IMAGENET_SD))
    parts = [model((part - mean) / sd).pooler_output for part in images.split(200)]
    return torch.cat(parts).flatten(1)


def digits(network="facebook/dinov2-small"):
    """Features (1797, p) and the digits. Without a network, the features are the pixels."""
    from sklearn.datasets import load_digits

    pixels, labels = (torch.tensor(x) for x in load_digits(return_X_y=True))
    images = pixels.float().view(-1, 1, 8, 8) / 16
    return (images.flatten(1) if IS_SHORT or network is None else pooled(images, network)), labels
