"""Distil three teachers into one small student with the multivariate loss. It needs no labels."""

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from rags_torch import SpearmanLoss
from rags_torch import functional as F


def teachers(queries: Tensor, items: Tensor) -> Tensor:
    """Three distances on scales of their own: between pixels, row sums and column sums."""
    views = [lambda v: v, lambda v: v.view(-1, 8, 8).sum(2), lambda v: v.view(-1, 8, 8).sum(1)]
    return torch.stack([torch.cdist(view(queries), view(items)) for view in views], -1)


def main() -> dict[str, float]:
    torch.manual_seed(0)
    images = torch.tensor(load_digits().data).float() / 16
    train, held_out = images[torch.randperm(len(images))].split(1400)
    student = nn.Linear(64, 8)

    @torch.no_grad()
    def agreement() -> float:
        consensus = F.geometric_mean(teachers(held_out, train), inputs="ranks", orthant="upper")
        pair = torch.stack([consensus, -torch.cdist(student(held_out), student(train))], -1)
        return F.spearman_rho(pair, finite_sample=True).mean().item()

    untrained = agreement()
    optimizer, criterion = (
        torch.optim.Adam(student.parameters(), lr=0.01),
        SpearmanLoss(inputs="ranks"),
    )
    for _ in range(200):
        queries, items = train[torch.randperm(len(train))[:160]].split([32, 128])
        loss = criterion(-torch.cdist(student(queries), student(items)), teachers(queries, items))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return {"student, untrained": untrained, "student, trained": agreement()}


if __name__ == "__main__":
    for name, value in main().items():
        print(f"{name}: ρ with the teachers' consensus {value:.3f}")
