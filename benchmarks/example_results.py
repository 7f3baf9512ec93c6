"""The figures that the examples print."""

import runpy

from _common import DATA, ROOT, table

EXAMPLES = {
    "train_encoders": ("MAP", []),
    "features_and_experts": ("NDCG@5", [DATA]),
    "distil_teachers": ("ρ with the teachers' consensus", []),
}

if __name__ == "__main__":
    rows = []
    for name, (measure, arguments) in EXAMPLES.items():
        results = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](*arguments)
        rows.append(
            [f"`{name}.py`", measure, "; ".join(f"{k} {v:.3f}" for k, v in results.items())]
        )
    table("examples", ["example", "measure", "on held-out queries"], rows)
