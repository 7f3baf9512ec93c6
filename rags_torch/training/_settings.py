"""The settings of `rags train`. Their defaults are those of configs/demo.yaml."""

from dataclasses import dataclass, field
from typing import Literal

from rags_torch.functional._checks import Backend, End, Input, Orthant
from rags_torch.functional._features import Feature
from rags_torch.functional._metrics import Convention


@dataclass
class Data:
    """Where the lists come from.

    Args:
        path: A LETOR folder, or any files that `rags fuse` reads. Without it, data is simulated.
        labels: Judgments, if the data has none or others are wanted.
        unjudged: Whether items without a label count as label 0 or are dropped.
        inputs: Whether higher (scores) or lower (ranks) is better; once, in order or by name.
        format: The files' format, if it is not to be told from their content.
        encoding: The files' encoding, if they are not UTF-8.
        folds: Into how many parts to split the queries, unless the folder has its own folds.
    """

    path: str | list[str] | None = None
    labels: str | None = None
    unjudged: Literal["zero", "drop"] = "zero"
    inputs: Input | list[Input] | dict[str, Input] | None = None
    format: str | None = None
    encoding: str | None = None
    folds: int = 5


@dataclass
class Model:
    """The layer and its closed form.

    Args:
        closed_form: Whether to fit the weights. If not, they start equal.
        listed: Which end of its order an expert lists; once, in order or by name.
        orthant: Whether to sum -log(1 - u) (lower) or log u (upper) over normalised ranks u.
        features: What the model sees of each expert.
        ridge: The penalty on squared weights, or auto to cross-validate it on training queries.
        center: Whether the fit ignores differences between queries.
        nonnegative: Whether to keep every weight at 0 or above.
    """

    closed_form: bool = True
    listed: End | list[End] | dict[str, End] = "top"
    orthant: Orthant = "lower"
    features: list[Feature] = field(default_factory=lambda: ["log_rank"])
    ridge: float | Literal["auto"] = 0.0
    center: bool = False
    nonnegative: bool = False


@dataclass
class Finetune:
    """Gradient steps after the closed form.

    Args:
        epochs: How many passes to make. 0 turns fine-tuning off.
        loss: What to minimise.
        softness: That of the loss, if not its default.
        backend: Who computes soft ranks.
        learning_rate: Adam's.
        batch_size: Lists per step.
    """

    epochs: int = 10
    loss: Literal["spearman", "ndcg"] = "spearman"
    softness: float | None = None
    backend: Backend = "auto"
    learning_rate: float = 0.001
    batch_size: int = 64


@dataclass
class Rival:
    """A method to score on the same test folds.

    Args:
        method: closed_form, or a method of `rags fuse`.
        listed: Which end the experts list, where that applies.
        orthant: The orthant, where that applies.
    """

    method: str = "closed_form"
    listed: End | None = None
    orthant: Orthant | None = None


@dataclass
class Evaluation:
    """What is measured.

    Args:
        metrics: The test metrics.
        monitor: The validation metric by which weights are chosen.
        convention: By default letor for LETOR data, and otherwise trec.
        compare: Other methods to score, by the name to show.
    """

    metrics: list[str] = field(
        default_factory=lambda: ["ndcg@1", "ndcg@3", "ndcg@5", "ndcg@10", "map", "precision@5"]
    )
    monitor: str = "ndcg@5"
    convention: Convention | None = None
    compare: dict[str, Rival] = field(default_factory=dict)


@dataclass
class Hardware:
    """Where Lightning runs.

    Args:
        accelerator: cpu, or cuda.
        devices: Processes per machine.
        strategy: ddp for more than one process.
        num_nodes: How many machines.
    """

    accelerator: str = "cpu"
    devices: int = 1
    strategy: Literal["auto", "ddp"] = "auto"
    num_nodes: int = 1


@dataclass
class Experiment:
    """Train and test over folds.

    Args:
        seed: For the simulation, the split into folds and the order of batches.
        output: The folder for results. By default it is under runs/, named after config and data.
        resume: Whether to keep folds that were finished there with the same settings and data.
    """

    seed: int = 0
    output: str | None = None
    resume: bool = True
    data: Data = field(default_factory=Data)
    model: Model = field(default_factory=Model)
    finetune: Finetune = field(default_factory=Finetune)
    evaluation: Evaluation = field(default_factory=Evaluation)
    trainer: Hardware = field(default_factory=Hardware)
