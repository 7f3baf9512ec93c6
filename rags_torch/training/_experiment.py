"""Run all folds of an experiment, and keep their files."""

import hashlib
import json
import os
import sys
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import compress
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import yaml
from tqdm import tqdm

from rags_torch import __version__
from rags_torch._errors import RagsError
from rags_torch._files import write_text
from rags_torch._verbs.fuse import check_options
from rags_torch._verbs.scoring import as_run, parse_metrics, score_rows
from rags_torch._verbs.store import save
from rags_torch.data._folds import Fold
from rags_torch.data._write import write
from rags_torch.functional._checks import check_count
from rags_torch.functional._kernels import torchsort_problem
from rags_torch.training._folds import Trained, convention_of, load_folds, rival_options, train_fold
from rags_torch.training._settings import Experiment, Hardware

_FOLD_FILES = ("result.json", "model.json", "test_scores.txt", "test_run.json")


def _check(experiment: Experiment) -> None:
    check_count("seed", experiment.seed, least=0)
    check_count("finetune.epochs", experiment.finetune.epochs, least=0)
    check_count("trainer.devices", experiment.trainer.devices)
    parse_metrics([*experiment.evaluation.metrics, experiment.evaluation.monitor])
    for rival in experiment.evaluation.compare.values():
        if rival.method != "closed_form":
            check_options(rival.method, None, rival_options(rival))


def _fingerprint(experiment: Experiment, fold: Fold) -> str:
    """Of everything that a fold's result depends on."""
    settings = replace(experiment, output=None, resume=True, trainer=Hardware())
    lists = fold.lists
    digest = hashlib.sha256(repr((__version__, settings, lists.experts, lists.inputs)).encode())
    digest.update(repr((lists.queries, lists.items.str.join("\n").item())).encode())
    arrays = [lists.values, lists.labels, lists.offsets, fold.train, fold.validation, fold.test]
    if lists._judgments is not None:
        arrays.append(lists._judgments.sort("query", "item")["label"].to_numpy())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _finished(folder: Path, fingerprint: str) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        result = json.loads((folder / "result.json").read_text())
        if result["fingerprint"] == fingerprint and all(
            (folder / f).exists() for f in _FOLD_FILES[:3]
        ):
            return result
    return None


def _clear(folder: Path) -> None:
    for name in _FOLD_FILES:
        (folder / name).unlink(missing_ok=True)
    with suppress(OSError):  # It may hold the user's own files.
        folder.rmdir()


def _write_config(output: Path, experiment: Experiment) -> None:
    write_text(output / "config.yaml", yaml.safe_dump(asdict(experiment), sort_keys=False))


def _write_fold(folder: Path, trained: Trained, result: dict[str, Any]) -> None:
    """result.json comes last, and marks the fold as finished."""
    _clear(folder)
    folder.mkdir(exist_ok=True)
    save(trained.model, folder / "model.json")
    scores = score_rows(trained.test, trained.model)
    if trained.test._file_rows is None:
        write(as_run(trained.test, scores), folder / "test_run.json")
    else:
        scores = scores[trained.test._file_rows.argsort()]
    write_text(folder / "test_scores.txt", "".join(f"{score!r}\n" for score in scores.tolist()))
    write_text(folder / "result.json", json.dumps(result, indent=2) + "\n")


def _mean(rows: list[dict[str, float]]) -> dict[str, float]:
    return {name: fmean(row[name] for row in rows) for name in rows[0]}


def _describe(experiment: Experiment, fold: Fold) -> list[str]:
    source = experiment.data.path or f"simulated experts (seed {experiment.seed}), not real data"
    lines = [f"Data: {source}; {fold.lists._summary()}"]
    if (tuning := experiment.finetune).epochs:
        device = "cpu" if experiment.trainer.accelerator == "cpu" else "cuda"
        native = tuning.backend == "native" or (
            tuning.backend == "auto" and torchsort_problem(device)
        )
        ranks = "native" if native else "torchsort"
        lines.append(
            f"Fine-tuning: {tuning.epochs} epochs of the {tuning.loss} loss, on {ranks} soft ranks"
        )
    return lines


def run(experiment: Experiment, output: Path) -> dict[str, Any] | None:
    """Return what metrics.json holds, or None in every process but the one that writes."""
    _check(experiment)
    folds = load_folds(experiment.data, experiment.seed)
    ranks = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    first = all(os.environ.get(name, "0") == "0" for name in ranks)
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RagsError(f"{output}: cannot be made a folder ({error.strerror}).") from None
    folders = [output / f"fold{number + 1}" for number in range(len(folds))]
    prints = [_fingerprint(experiment, fold) for fold in folds]
    # Settled before training starts, so that all processes see the same files.
    found = [
        _finished(f, p) if experiment.resume else None for f, p in zip(folders, prints, strict=True)
    ]
    steps = (experiment.finetune.epochs + 1) * found.count(None)
    results, started = [], False
    with tqdm(
        total=steps, desc="Training", unit="epoch", leave=False, disable=None if first else True
    ) as bar:

        def say(message: str) -> None:
            if first:
                bar.write(message, sys.stderr)

        say("\n".join(_describe(experiment, folds[0])))
        for fold, folder, fingerprint, result in zip(folds, folders, prints, found, strict=True):
            news = "already finished"
            if result is None:
                trained = train_fold(experiment, fold, bar.update)
                result, first = {**trained.result, "fingerprint": fingerprint}, trained.writes  # noqa: PLW2901
                if first and not started:  # An earlier run's files go only once there is a result.
                    (output / "metrics.json").unlink(missing_ok=True)
                    for stale in set(output.glob("fold[0-9]*/")).difference(
                        compress(folders, found)
                    ):
                        _clear(stale)
                    _write_config(output, experiment)
                if first:
                    _write_fold(folder, trained, result)
                started = True
                bar.update()
                kept = (
                    f"epoch {result['best_epoch']}"
                    if result["best_epoch"]
                    else "the starting weights"
                )
                news = f"validation {experiment.evaluation.monitor} {result['validation']:.4f} with {kept}"
            say(f"Fold {len(results) + 1} of {len(folds)}: {news}")
            results.append(result)
    if not first:
        return None
    summary = {
        "mean": _mean([result["test"] for result in results]),
        "folds": [result["test"] for result in results],
        "validation": {experiment.evaluation.monitor: fmean(r["validation"] for r in results)},
        "compare": {n: _mean([r["compare"][n] for r in results]) for n in results[0]["compare"]},
        "convention": convention_of(experiment, folds[0]),
        "data": experiment.data.path or "simulated",
    }
    _write_config(output, experiment)
    write_text(output / "metrics.json", json.dumps(summary, indent=2) + "\n")
    return summary
