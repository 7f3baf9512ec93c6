"""Train a network on MQ2008's 46 features as a 26th expert beside the 25 of MQ2008-agg.

Usage: python examples/features_and_experts.py FOLDER, which holds MQ2008/ and MQ2008-agg/.
"""

import sys
from pathlib import Path

import torch
from torch import Tensor, nn

import rags_torch as rags
from rags_torch import functional as F

Batch = tuple[Tensor, Tensor, Tensor, Tensor]


def load(folder: Path, parts: list[int]) -> list[Batch]:
    """The two sets have the same rows in the same order, so their batches line up."""
    features = rags.read([folder / "MQ2008" / f"S{part}.txt" for part in parts])
    experts = rags.read([folder / "MQ2008-agg" / f"A{part}.txt" for part in parts])
    pairs = zip(features.batches(32), experts.batches(32), strict=True)
    return [(own.x.float(), x.float(), labels, mask) for own, (x, labels, mask) in pairs]


def main(folder: Path) -> dict[str, float]:
    torch.manual_seed(0)
    train, test = load(folder, [1, 2, 3]), load(folder, [5])  # LETOR's first fold.
    network = nn.Sequential(nn.Linear(46, 32), nn.ReLU(), nn.Linear(32, 1))
    fusion = rags.RAGS(26, inputs=["scores"] + ["ranks"] * 25)

    def together(features: Tensor, x: Tensor) -> Tensor:
        return torch.cat([network(features), x], -1)

    optimizer, criterion = torch.optim.Adam(network.parameters(), lr=0.003), rags.SpearmanLoss()
    for _ in range(10):  # Gradient steps for the network, then the closed form for the weights.
        for features, x, labels, mask in train:
            optimizer.zero_grad()
            criterion(fusion(together(features, x), mask), labels, mask).backward()
            optimizer.step()
        fusion.fit((together(features, x), labels, mask) for features, x, labels, mask in train)

    alone = rags.RAGS(25, inputs="ranks").fit(batch[1:] for batch in train)
    scorers = {
        "the 25 experts": lambda features, x, mask: alone(x, mask),
        "the experts and the network": lambda features, x, mask: fusion(
            together(features, x), mask
        ),
    }
    results = {}
    for name, score in scorers.items():
        values = [F.ndcg(score(f, x, m), y, m, k=5, convention="letor") for f, x, y, m in test]
        results[name] = torch.cat(values).mean().item()
    return results


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for name, value in main(Path(sys.argv[1])).items():
        print(f"{name}: NDCG@5 {value:.3f}")
