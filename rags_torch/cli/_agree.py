"""Measure how far the experts agree, and who agrees with whom."""

from argparse import ArgumentParser, Namespace
from typing import Any

from rags_torch.cli import _inputs
from rags_torch.cli._output import print_json, print_table

_ROWS = {
    "no completion is above": "at_most",
    "optimistic imputation": "optimistic",
    "pessimistic imputation": "pessimistic",
    "no completion is below": "at_least",
}


def declare(parser: ArgumentParser) -> None:
    _inputs.declare(parser)
    add = parser.add_argument
    add("--permutations", type=int, metavar="N", help="default: 999, fewer for large inputs")
    add("--threshold", type=float, default=0.3, help="the least cohesion of a group (default: 0.3)")
    add("--seed", type=int, default=0, help="default: 0")
    add("--json", action="store_true", help="print JSON instead of tables")


def _rho(value: Any) -> object:
    return f"{value:.1e}" if 0 < abs(value) < 0.001 else value


def _row(name: str, key: str, result: dict[str, Any]) -> list[object]:
    return [name, _rho(result[key]), _rho(result[f"{key}_lower"])]


def _print(result: dict[str, Any]) -> None:
    over = f" in {result['queries']:,} queries (ρ is their mean)" if result["queries"] > 1 else ""
    print(
        f"{len(result['experts'])} experts, {result['items']:,} items{over}, "
        f"{result['gaps']:,} gaps\n"
    )
    estimate = "gaps tied (non-informative)" if result["gaps"] else "the paper's estimator"
    rows = [[estimate, _rho(result["rho_upper"]), _rho(result["rho_lower"])]]
    print_table(["", "ρ⁺", "ρ⁻"], [*rows, _row("rescaled to reach 1", "finite_sample", result)])
    if result["gaps"]:
        print()
        rows = [_row(name, key, result) for name, key in _ROWS.items()]
        print_table(["gaps given distinct ranks", "ρ⁺", "ρ⁻"], rows)
    if over:
        print(
            "\nQuartiles of ρ⁺ over queries: " + ", ".join(f"{q:.4g}" for q in result["quartiles"])
        )
    shuffles = f"{result['permutations']:,} permutations"
    print(f"\nρ⁺ against independent experts: p = {result['p_value']:.3g} ({shuffles})\n")
    groups = [group for group in result["groups"] if group["cohesion"] is not None]
    homes = {name: str(n) for n, group in enumerate(groups, 1) for name in group["experts"]}
    print_table(
        ["expert", "listed", "ρ with the others", "group"],
        [
            [e["name"], e["listed"], e["agreement"], homes.get(e["name"], "-")]
            for e in result["experts"]
        ],
    )
    print()
    for number, group in enumerate(groups, 1):
        print(f"Group {number}: {len(group['experts'])} experts, cohesion {group['cohesion']:.2f}")
    if not groups:
        print("No experts agree enough to form a group.")


def run(options: Namespace) -> None:
    from rags_torch._verbs.agree import agree
    from rags_torch.data import read

    result = agree(
        read(_inputs.sources(options), **_inputs.reading(options)),
        listed=_inputs.per_expert("--listed", options.listed),
        permutations=options.permutations,
        threshold=options.threshold,
        seed=options.seed,
    )
    (print_json if options.json else _print)(result)
