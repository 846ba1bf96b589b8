"""`klflow eval judge`."""

import argparse

from hf_klflow.cli.data import count
from hf_klflow.cli.eval import eval_data
from hf_klflow.cli.eval.eval_data import Measured
from hf_klflow.cli.generate import given_settings, load_pipeline
from hf_klflow.cli.models import locate
from hf_klflow.common.processes import map_across_processes
from hf_klflow.evaluation.generating import Input, generate, sample_length
from hf_klflow.evaluation.generation import cut_texts
from hf_klflow.evaluation.judge import ASPECTS, REPLY_TOKENS, grade_texts, make_judge, writes_replies
from hf_klflow.evaluation.writing_judges import KEY_VARIABLE

COLUMNS = {"text": "", **dict.fromkeys(ASPECTS, ".2f"), "samples": ",", "empty": ",", "unparsed": ",", "unreliable": ""}
NOTE = (
    "Model-labelled grades from 1 to 10, ± one standard error. They compare only under the same judge.\n"
    "In an unreliable aspect the judge did not grade shuffled copies clearly lower. Do not rely on that column."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--judge",
        required=True,
        metavar="NAME",
        help="a language model: a folder, a Hub name, or its name at --endpoint",
    )
    add("--endpoint", metavar="URL", help=f"an OpenAI-compatible server; its key, if any, is read from {KEY_VARIABLE}")
    add(
        "--max-reply-tokens",
        type=count,
        metavar="N",
        help=f"have the judge write its grades (default: its probabilities are read; at --endpoint, {REPLY_TOKENS})",
    )
    add("--samples", type=count, default=50, metavar="N", help="stories for each row (default: 50)")
    eval_data.add_data_arguments(
        parser, "real stories, for a row to compare with and to check the judge on", required=False
    )
    eval_data.add_settings(parser, without=["max_gap_tokens"])


def measure(args: argparse.Namespace) -> Measured:
    settings = given_settings(args, num_return_sequences=1)
    name = locate(args.judge, "judge") if args.endpoint is None else args.judge
    data, source = eval_data.read_data(args, args.samples) if args.data else ([], {})
    pipe = load_pipeline(args)
    settings["max_new_tokens"] = length = sample_length(pipe, args.max_new_tokens, args.min_new_tokens)
    judge = make_judge(name, args.endpoint, args.max_reply_tokens, pipe.device)
    rows = []
    if data:
        real = cut_texts(eval_data.plain_texts(data), pipe.tokenizer, length)
        rows.append({"text": "real", **grade_texts(real, judge, map_across_processes)})
    samples = generate(pipe, [Input("")] * args.samples, args.seed, batch_size=args.batch_size, **settings)
    # Poor samples lose little by shuffling, so real text is the fairer check of a judge.
    grades = grade_texts([text for [text] in samples], judge, map_across_processes, check=not data)
    rows.append({"text": "model", **grades})
    replies = writes_replies(args.endpoint, args.max_reply_tokens)
    own = {
        "judge": args.judge,
        "endpoint": args.endpoint,
        "graded_by": "replies" if replies else "probabilities",
        "max_reply_tokens": (args.max_reply_tokens or REPLY_TOKENS) if replies else None,
        "samples": args.samples,
    }
    generation = eval_data.settings_in_force(pipe, settings)
    return {
        **eval_data.describe_run(args, pipe),
        **source,
        **own,
        "grades": "model-labelled",
        "generation": generation,
    }, rows
