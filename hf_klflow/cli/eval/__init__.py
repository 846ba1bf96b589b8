"""`klflow eval`: one module for each measure. Each returns its settings and rows, which are printed here."""

import argparse
import json

from hf_klflow import __version__
from hf_klflow.cli.data import count
from hf_klflow.cli.eval import generation, infilling, judge, likelihood, seq2seq
from hf_klflow.cli.eval.table import format_table
from hf_klflow.cli.generate import add_model_arguments

MEASURES = {
    "likelihood": (likelihood, "bound the negative log-likelihood of held-out data"),
    "generation": (generation, "score samples by perplexity, entropy and repetition, or sweep settings"),
    "seq2seq": (seq2seq, "compare answers with references by BLEU, ROUGE-L and BERTScore"),
    "infilling": (infilling, "fill hidden lines of MBPP programs and run their tests"),
    "judge": (judge, "have a language model grade stories"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    measures = parser.add_subparsers(dest="measure", required=True)
    for name, (module, text) in MEASURES.items():
        measure = measures.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False)
        add_model_arguments(measure)
        measure.add_argument("--seed", type=int, default=0, help="fixes the noise (default: 0)")
        measure.add_argument("--batch-size", type=count, default=8, metavar="N", help="inputs at a time (default: 8)")
        measure.add_argument("--json", action="store_true", help="print the figures and all settings as JSON")
        module.add_arguments(measure)


def run(args: argparse.Namespace) -> None:
    module = MEASURES[args.measure][0]
    settings, rows = module.measure(args)
    if args.json:
        report = {"measure": args.measure, "version": __version__, "settings": settings, "results": rows}
        print(json.dumps(report, indent=2))
    else:
        print(format_table(rows, module.COLUMNS, settings), module.NOTE, sep="\n\n")
