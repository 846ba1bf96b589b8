"""`klflow eval likelihood`."""

import argparse

from hf_klflow.cli.data import count
from hf_klflow.cli.eval.eval_data import (
    Measured,
    add_data_arguments,
    as_asked,
    describe_run,
    plain_texts,
    prompts_and_answers,
    read_data,
)
from hf_klflow.cli.generate import load_pipeline
from hf_klflow.common.processes import map_across_processes
from hf_klflow.evaluation.likelihood import score_likelihood

COLUMNS = {
    "nats_per_token": ".3f",
    "perplexity": ".1f",
    "bits_per_byte": ".3f",
    "lanes": "",
    "exact": "",
    "documents": ",",
    "tokens": ",",
    "prompts_cut": ",",
}
NOTE = "Upper bounds unless exact, ± one standard error. Only bits_per_byte compares across tokenizers."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_arguments(parser, "held-out texts, pairs or chats")
    parser.add_argument("--limit", type=count, metavar="N", help="score only the first N rows")
    parser.add_argument("--num-draws", type=count, default=16, metavar="N", help="draws of noise (default: 16)")
    parser.add_argument("--sampler", help="lanes, or one of the paper's for the flow's bound (default: the model's)")
    parser.add_argument("--tokens-per-step", type=count, metavar="N", help="score this many lanes, in one pass")


def measure(args: argparse.Namespace) -> Measured:
    rows, source = read_data(args, args.limit)
    prompts, texts = (None, plain_texts(rows)) if "text" in rows[0] else prompts_and_answers(rows)
    pipe = load_pipeline(args)
    result = score_likelihood(
        texts,
        pipe,
        prompts=prompts and as_asked(pipe, prompts),
        num_draws=args.num_draws,
        sampler=args.sampler,
        tokens_per_step=args.tokens_per_step,
        seed=args.seed,
        batch_size=args.batch_size,
        share=map_across_processes,
    )
    draws = None if "lanes" in result else args.num_draws  # lanes have no noise
    return {**describe_run(args, pipe), **source, "num_draws": draws}, [result]
