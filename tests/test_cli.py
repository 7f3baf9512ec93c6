import json

import pytest
from helpers import python
from scipy import stats

import rags_torch as rags


@pytest.fixture
def files(file, tmp_path, monkeypatch):
    """Two runs for six queries. The first has the relevant item nearer the top."""
    monkeypatch.chdir(tmp_path)
    for name, step in (("good", 2), ("poor", 4)):
        lines = [
            f"q{q} Q0 d{(r - q % step) % 5} {r + 1} {5 - r} t\n" for q in range(6) for r in range(5)
        ]
        file(f"{name}.run", "".join(lines))
    file("qrels", "".join(f"q{q} 0 d0 1\n" for q in range(6)))
    return "good.run", "poor.run"


def test_fit_then_fuse_with_the_runs_in_another_order(cli, files):
    out, err = cli("fit", *files, "--labels", "qrels", "-o", "model.json")
    for words in (
        "good ",
        "best single expert (good)",
        "reciprocal rank fusion",
        "unweighted geometric",
    ):
        assert words in out
    assert err == "Saved the model to model.json\n"
    expected = cli("fuse", *files, "--model", "model.json")
    assert expected.out.startswith("q0 Q0 d0 1 ")
    assert cli("fuse", *reversed(files), "--model", "model.json") == expected
    assert cli("fuse", "good=good.run", "poor.run", "--model", "model.json") == expected


@pytest.mark.parametrize(
    "weights", [["2", "0.5"], ["2,0.5"], ["poor=0.5", "good=2"], ["poor=0.5,good=2"]]
)
def test_weights(cli, files, weights):
    out, _ = cli("fuse", *files, "--weights", *weights, "--output-format", "json")
    assert json.loads(out) == rags.fuse(files, weights=[2, 0.5])


def test_evaluate_compares_runs(cli, files):
    arguments = "evaluate", *files, "--labels", "qrels", "--metrics", "mrr", "--per-query"
    result = json.loads(cli(*arguments, "--json").out)
    good, poor = [1, 1 / 2] * 3, [1, 1 / 2, 1 / 3, 1 / 4, 1, 1 / 2]
    assert result["mean"]["good"] == {"mrr": 0.75}
    assert list(result["per_query"]["poor"]["mrr"].values()) == pytest.approx(poor)
    p_value = stats.ttest_rel(poor, good).pvalue
    assert result["against_first"]["poor"]["mrr"]["p_value"] == pytest.approx(p_value)
    assert f"{p_value:.4f}" in cli(*arguments).out


def test_a_query_that_one_run_lacks_scores_zero(cli, files, file):
    short = file("short.run", "q0 Q0 d0 1 1 t\n")
    out, err = cli("evaluate", files[0], short, "--labels", "qrels", "--metrics", "mrr", "--json")
    assert json.loads(out)["mean"]["short"] == {"mrr": 1 / 6}
    assert "'short' lacks 5 of the 6 queries" in err


def test_agree_prints_its_tables(cli, file):
    out, _ = cli("agree", file("a", "x\ny\nz\nw\n"), file("b", "x\ny\n"))
    for words in ("2 experts, 4 items, 2 gaps", "optimistic", "p = ", "Group 1"):
        assert words in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fuse missing.run", "missing.run: cannot be read"),
        ("fuse qrels", "qrels, line 1: expected 6 columns"),
        ("fuse good.run -o good.run", "also an input"),
        ("fuse good.run -o no/such.run", "does not exist"),
        ("fuse good.run -o out.xlsx", "cannot write .xlsx"),
        ("fuse good.run --k 3", "does not apply"),
        ("fuse good.run --weights much", "--weights: expected numbers"),
        ("fuse good.run --inputs best", "'scores' or 'ranks'"),
        ("fuse good.run --encoding klingon", "expected an encoding"),
        ("fuse good.run --model qrels", "qrels: expected a model"),
        ("fit good.run", "--labels"),
        ("fit good.run --labels poor.run", "This looks like a run"),
        ("evaluate good.run --labels qrels --metrics ndgc", "expected a metric"),
        ("train --model.orthnt upper", "orthnt"),
        ("train --data.path good.run", "data.labels"),
    ],
)
def test_an_error_is_one_line(cli, files, arguments, message):
    out, err = cli(*arguments.split(), status=1)
    assert out == ""
    assert err.startswith("rags: error: ")
    assert err.count("\n") == 1
    assert message in err


def test_names_cannot_drive_the_terminal(cli, file):
    out, _ = cli("agree", file("f.csv", "item,\x1b[2Ja,b\nx,1,2\ny,2,1\n"), "--inputs", "ranks")
    assert "\x1b" not in out
    assert "\\x1b[2Ja" in out


def test_commands_import_only_what_they_need(files):
    script = """if True:
        import sys
        from rags_torch.cli import main
        main([])
        assert not {"torch", "numpy", "polars", "jsonargparse"} & set(sys.modules)
        judged = ["fit --labels qrels", "evaluate --labels qrels"]
        for command in ("fuse", "agree", "report -o r.html", *judged):
            assert main([*command.split(), "good.run", "poor.run"]) == 0
        assert not {"pytorch_lightning", "torchsort", "pandas"} & set(sys.modules)
    """
    assert "usage: rags" in python("-c", script).stdout
