"""The Lightning module."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, Literal

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from rags_torch._errors import RagsError
from rags_torch._verbs.matching import directions
from rags_torch._verbs.scoring import parse_metrics
from rags_torch.functional._checks import Backend, check_choice, check_nonnegative
from rags_torch.functional._metrics import CONVENTIONS, Convention, measure, parse_metric
from rags_torch.nn import RAGS, NDCGLoss, SpearmanLoss
from rags_torch.training._data import FoldBatch, RankingDataModule

_LOSSES = {"spearman": SpearmanLoss, "ndcg": NDCGLoss}


class RAGSModule(LightningModule):
    """Start from the closed form, fine-tune, and end with the weights that did best on validation.

    Use it with a `RankingDataModule`. It logs `train_loss`, `val_<monitor>` and `test_<metric>`.

    Args:
        model: The layer, or its `settings()`.
        closed_form: Whether to fit the closed form before the first epoch.
        loss: What fine-tuning minimises.
        softness: That of the loss, if not its default.
        backend: Who computes the loss's soft ranks.
        learning_rate: Adam's.
        monitor: The validation metric. The starting weights compete too.
        metrics: The test metrics.
        convention: That of the metrics.
    """

    best_score: Tensor
    best_epoch: Tensor
    best_weights: Tensor
    validated: Tensor

    def __init__(
        self,
        model: RAGS | Mapping[str, Any],
        *,
        closed_form: bool = True,
        loss: Literal["spearman", "ndcg"] = "spearman",
        softness: float | None = None,
        backend: Backend = "auto",
        learning_rate: float = 1e-3,
        monitor: str = "ndcg@5",
        metrics: Sequence[str] = ("ndcg@5", "ndcg@10", "map"),
        convention: Convention = "trec",
    ) -> None:
        super().__init__()
        check_choice("loss", loss, tuple(_LOSSES))
        check_choice("convention", convention, CONVENTIONS)
        check_nonnegative("learning_rate", learning_rate)
        self.model = model if isinstance(model, RAGS) else RAGS(**model).double()
        # Only plain values, so that checkpoints load with weights_only=True.
        self.save_hyperparameters(ignore="model", logger=False)
        self.hparams.update(model=self.model.settings(), metrics=list(metrics))
        options: dict[str, Any] = {} if softness is None else {"softness": softness}
        self.loss = _LOSSES[loss](**options, backend=backend, reduction="sum")
        self._monitor, self._metrics = {monitor: parse_metric(monitor)}, parse_metrics(metrics)
        self._sums: list[Tensor] = []
        self._test_metrics: dict[str, float] = {}  # In full precision, which the log does not keep.
        weights = self._weights()
        self.register_buffer("best_score", weights.new_tensor(-math.inf))
        self.register_buffer("best_epoch", torch.tensor(0))  # 0 is the start.
        self.register_buffer("validated", torch.tensor(False))  # Whether any epoch has competed.
        self.register_buffer("best_weights", weights)

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        return self.model(x, mask)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=self.hparams["learning_rate"])

    def _weights(self) -> Tensor:
        return torch.cat([weight.detach().flatten() for weight in self.model.parameters()])

    def _over_processes(self, value: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(value, reduce_op="sum")

    def _on_device(self, batches: Any) -> Iterable[FoldBatch]:
        return (self.trainer.strategy.batch_to_device(batch) for batch in batches)

    def _tally(self, batch: FoldBatch, metrics: Mapping[str, tuple[str, int | None]]) -> None:
        x, labels, mask, judged, _ = batch
        parsed, convention = list(metrics.values()), self.hparams["convention"]
        values = measure(parsed, self(x, mask), labels, mask, judged, convention)
        self._sums.append(torch.stack([*values, torch.ones_like(values[0])]).sum(1))

    def _means(self) -> Tensor:
        sums, self._sums = self._over_processes(torch.stack(self._sums).sum(0)), []
        return sums[:-1] / sums[-1]

    def _consider(self, score: Tensor, epoch: int) -> None:
        if score.to(self.best_score) > self.best_score + 1e-9:
            self.best_score.copy_(score)
            self.best_epoch.fill_(epoch)
            self.best_weights.copy_(self._weights())

    def _data(self) -> RankingDataModule:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, RankingDataModule):
            raise TypeError("expected the Trainer to be given datamodule=RankingDataModule(...)")
        return data

    def setup(self, stage: str) -> None:
        experts = self._data().experts
        names, inputs = list(experts), list(experts.values())
        if list(self.model.names or names) != names or directions(self.model) != inputs:
            raise RagsError(
                f"expected a model for the data, RAGS({len(names)}, inputs={inputs}, "
                f"names={names}), but got {self.model}."
            )

    @torch.no_grad()
    def on_fit_start(self) -> None:
        if self.trainer.ckpt_path is not None or self.trainer.global_step:  # It is resuming.
            return
        data = self._data()
        self.best_score.fill_(-math.inf)
        self.best_epoch.zero_()
        self.validated.zero_()
        if self.hparams["closed_form"]:
            statistics: Any = 0
            for x, labels, mask, _, numbers in self._on_device(data.fit_dataloader()):
                index = numbers if self.model.ridge == "auto" else None
                statistics = statistics + self.model.statistics(x, labels, mask, index)
            self.model.solve(self._over_processes(statistics))
        batches: Any = data.val_dataloader()
        limit = self.trainer.limit_val_batches  # The start competes on the same batches as epochs.
        count = limit if isinstance(limit, int) else int(limit * len(batches))
        for batch in self._on_device(islice(batches, count)):
            self._tally(batch, self._monitor)
        if self._sums:
            self._consider(self._means()[0], 0)

    def training_step(self, batch: FoldBatch) -> Tensor:
        # Scaled so that the processes' mean gradient is that of the whole batch.
        lists = self._over_processes(batch.x.new_tensor(len(batch.x))) / self.trainer.world_size
        loss = self.loss(self(batch.x, batch.mask), batch.labels, batch.mask) / lists
        self.log("train_loss", loss, prog_bar=True, batch_size=1)
        return loss

    def validation_step(self, batch: FoldBatch) -> None:
        self._tally(batch, self._monitor)

    def _log(self, stage: str, names: Iterable[str], values: Tensor) -> None:
        for name, value in zip(names, values, strict=True):
            self.log(f"{stage}_{name}", value, prog_bar=True, sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        if self._sums:
            self._log("val", self._monitor, means := self._means())
            if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
                self._consider(means[0], self.current_epoch + 1)
                self.validated.fill_(True)

    @torch.no_grad()
    def _use_best(self, state: Mapping[str, Tensor]) -> None:
        if state["validated"]:
            weights = [state[f"model.{name}"] for name, _ in self.model.named_parameters()]
            best = state["best_weights"].split([weight.numel() for weight in weights])
            for weight, values in zip(weights, best, strict=True):
                weight.copy_(values.view_as(weight))

    def on_train_end(self) -> None:
        self._use_best(self.state_dict())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Training goes on from a checkpoint's last weights. Any other use gets its best ones."""
        if self._trainer is None or self.trainer.state.fn != "fit":
            self._use_best(checkpoint["state_dict"])

    def test_step(self, batch: FoldBatch) -> None:
        self._tally(batch, self._metrics)

    def on_test_epoch_end(self) -> None:
        self._log("test", self._metrics, means := self._means())
        self._test_metrics = dict(zip(self._metrics, means.tolist(), strict=True))
