"""Combine rankings into a consensus."""

import sys
from argparse import ArgumentParser, Namespace

from rags_torch._options import METHODS, OUTPUT_FORMATS
from rags_torch.cli import _inputs


def declare(parser: ArgumentParser) -> None:
    _inputs.declare(parser)
    add = parser.add_argument
    add("-o", "--output", metavar="OUT", help=".run, .csv, .tsv or .json, also with .gz")
    add(
        "--output-format", choices=OUTPUT_FORMATS, help="if not by extension, or on standard output"
    )
    add("--top", type=int, metavar="N", help="write only N items per query")
    add = parser.add_argument_group("fusing").add_argument
    add(
        "--method", choices=METHODS, metavar="NAME", help=f"{', '.join(METHODS)} (default: geomean)"
    )
    add("--model", metavar="JSON", help="a model from rags fit, instead of a method")
    add("--weights", nargs="+", metavar="W", help="in order, or NAME=W; 0 removes an expert")
    add("--depth", type=int, metavar="N", help="use only N items of each list")
    add("--universe", type=int, metavar="N", help="how many items there are, listed or not")
    add(
        "--orthant",
        choices=["lower", "upper"],
        help="one high rank counts a lot, or one low vetoes",
    )
    add(
        "--impute",
        choices=["optimistic", "pessimistic"],
        help="fill gaps for most or least agreement",
    )
    add("--k", type=float, help="the constant of rrf (default: 60)")
    add("--scaling", choices=["minmax", "zscore"], help="for combsum and combmnz (default: minmax)")


def run(options: Namespace) -> None:
    from rags_torch.data._write import WRITERS, natural_format, output_format, write

    if options.output:
        _inputs.check_output(options)
        options.output_format = options.output_format or output_format(options.output)
    lists, model = _inputs.read_for_model(options)

    from rags_torch._verbs.fuse import fuse

    names = ("method", "depth", "universe", "orthant", "impute", "k", "scaling", "top")
    result = fuse(
        lists,
        model=model,
        weights=_inputs.per_expert("--weights", options.weights, float),
        listed=_inputs.per_expert("--listed", options.listed),
        **{name: getattr(options, name) for name in names},
    )
    del lists
    if options.output:
        write(result, options.output, format=options.output_format)
    else:
        WRITERS[options.output_format or natural_format(result)](result, sys.stdout.buffer)
