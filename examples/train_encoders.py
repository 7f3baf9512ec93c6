"""Train three small encoders end to end through RAGS, to retrieve digits of the query's class."""

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from rags_torch import RAGS, SpearmanLoss
from rags_torch import functional as F


class Retrievers(nn.Module):
    """Each encoder sees one band of the image, and scores items by cosine similarity."""

    def __init__(self) -> None:
        super().__init__()
        self.bands = [24, 16, 24]
        self.encoders = nn.ModuleList(
            nn.Sequential(nn.Linear(pixels, 64), nn.ReLU(), nn.Linear(64, 16))
            for pixels in self.bands
        )

    def embed(self, images: Tensor) -> Tensor:
        pairs = zip(self.encoders, images.split(self.bands, -1), strict=True)
        return nn.functional.normalize(
            torch.stack([encode(band) for encode, band in pairs]), dim=-1
        )

    def forward(self, queries: Tensor, items: Tensor) -> Tensor:
        return torch.einsum("eqd,eid->qie", self.embed(queries), self.embed(items))


def main() -> dict[str, float]:
    torch.manual_seed(0)
    images, digits = map(torch.tensor, load_digits(return_X_y=True))
    images = images.float() / 16
    train, held_out = torch.randperm(len(images)).split(1400)
    retrievers, fusion, criterion = Retrievers(), RAGS(num_experts=3), SpearmanLoss()

    @torch.no_grad()
    def mean_average_precision() -> tuple[float, float]:
        x = retrievers(images[held_out], images[train])
        relevant = digits[held_out, None] == digits[train]
        fused, *single = (
            F.average_precision(s, relevant).mean() for s in (fusion(x), *x.unbind(-1))
        )
        return float(fused), float(max(single))

    untrained, _ = mean_average_precision()
    optimizer = torch.optim.Adam([*retrievers.parameters(), *fusion.parameters()], lr=0.01)
    for _ in range(300):
        queries, items = train[torch.randperm(len(train))[:192]].split([64, 128])
        scores = fusion(retrievers(images[queries], images[items]))
        loss = criterion(scores, digits[queries, None] == digits[items])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    fused, single = mean_average_precision()
    return {"fused, untrained": untrained, "best single encoder": single, "fused, trained": fused}


if __name__ == "__main__":
    for name, value in main().items():
        print(f"{name}: MAP {value:.3f}")
