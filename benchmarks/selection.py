"""configs/best.yaml and its neighbours, on validation queries alone."""

import copy
from typing import Any

import numpy as np
from _common import table
from _methods import LETOR_SETS, letor, parts
from pytorch_lightning import Trainer

from rags_torch import RAGS, RankedLists
from rags_torch._verbs.evaluate import measure_rows
from rags_torch._verbs.fit import BEST, new_model
from rags_torch._verbs.scoring import score_rows
from rags_torch.functional._features import FEATURES
from rags_torch.training import RAGSModule, RankingDataModule
from rags_torch.training._folds import quiet_lightning

METRICS = ["ndcg@5", "ndcg@1", "ndcg@3", "ndcg@7", "map"]


def closed_forms() -> dict[str, dict[str, Any]]:
    variants = {"`best`": BEST, "`closed_form`": {}, "no ridge": BEST | {"ridge": 0.0}}
    for feature in FEATURES:
        chosen = [name for name in FEATURES if (name in BEST["features"]) != (name == feature)]
        change = "with" if feature in chosen else "without"
        variants[f"{change} `{feature}`"] = BEST | {"features": chosen}
    return variants


def tuned(start: RAGS, train: RankedLists, loss: str, seed: int) -> RAGS:
    """The last weights. Picking an epoch on validation would flatter the validation score."""
    module = RAGSModule(copy.deepcopy(start), closed_form=False, loss=loss, learning_rate=2e-4)
    with quiet_lightning():
        options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = Trainer(max_epochs=5, accelerator="cpu", enable_model_summary=False, **options)
        trainer.fit(module, datamodule=RankingDataModule(train, seed=seed))
    return module.model


def validate(train: RankedLists, validation: RankedLists) -> dict[str, np.ndarray]:
    models = {n: new_model(train, s).fit(train.batches()) for n, s in closed_forms().items()}
    scores = {name: score_rows(validation, model) for name, model in models.items()}
    for name, loss, seeds in (("Spearman", "spearman", 1), ("NDCG", "ndcg", 3)):
        each = [
            score_rows(validation, tuned(models["`best`"], train, loss, s)) for s in range(seeds)
        ]
        scores[f"then the {name} loss"] = each[0]
    scores["that, averaged over 3 seeds"] = np.mean(each, 0)
    return {n: measure_rows(validation, s, METRICS, "letor").mean(0) for n, s in scores.items()}


if __name__ == "__main__":
    results = [[validate(*parts(fold)[:2]) for fold in letor(name)] for name in LETOR_SETS]
    rows = []
    for variant in results[0][0]:
        means = np.array([[fold[variant] for fold in folds] for folds in results]).mean(1)
        rows.append([variant, *(f"{value:.4f}" for value in (*means[:, 0], means.mean()))])
    table(
        "selection", ["validation", *(f"{name} NDCG@5" for name in LETOR_SETS), "criterion"], rows
    )
