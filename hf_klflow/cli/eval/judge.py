"""`klflow eval judge`."""

import argparse
import logging

from hf_klflow.cli.data import count
from hf_klflow.cli.eval import inputs
from hf_klflow.cli.eval.inputs import Measured
from hf_klflow.cli.generate import given_settings, load_pipeline
from hf_klflow.cli.models import locate
from hf_klflow.common.processes import map_across_processes
from hf_klflow.evaluation.chat import KEY_VARIABLE
from hf_klflow.evaluation.generation import cut_texts
from hf_klflow.evaluation.judge import ASPECTS, grade_texts, make_judge
from hf_klflow.evaluation.sampling import Input, generate, sample_length

logger = logging.getLogger(__name__)

COLUMNS = {"text": "", **dict.fromkeys(ASPECTS, ".2f"), "samples": ",", "empty": ",", "unparsed": ","}
NOTE = "Model-labelled grades from 1 to 10, ± one standard error. They compare only under the same judge."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--judge", required=True, metavar="NAME", help="a chat model: a folder, a Hub name, or its name at --endpoint")
    add("--endpoint", metavar="URL", help=f"an OpenAI-compatible server; its key, if any, is read from {KEY_VARIABLE}")
    add("--max-reply-tokens", type=count, default=128, metavar="N", help="for each reply of the judge (default: 128)")
    add("--samples", type=count, default=50, metavar="N", help="stories for each row (default: 50)")
    inputs.add_data_arguments(parser, "real stories, for a row to compare with", required=False)
    inputs.add_settings(parser, without=["max_gap_tokens"])


def measure(args: argparse.Namespace) -> Measured:
    settings = given_settings(args, num_return_sequences=1)
    judge = locate(args.judge, "judge") if args.endpoint is None else args.judge
    data, source = inputs.read_data(args, args.samples) if args.data else ([], {})
    pipe = load_pipeline(args)
    settings["max_new_tokens"] = length = sample_length(pipe, args.max_new_tokens)
    ask = make_judge(judge, args.endpoint, args.max_reply_tokens, pipe.device)
    rows = []
    if data:
        rows.append(
            {
                "text": "real",
                **grade_texts(cut_texts(inputs.plain_texts(data), pipe.tokenizer, length), ask, map_across_processes),
            }
        )
    samples = generate(pipe, [Input("")] * args.samples, args.seed, batch_size=args.batch_size, **settings)
    rows.append({"text": "model", **grade_texts([text for [text] in samples], ask, map_across_processes)})
    for row in rows:
        if row["unparsed"]:
            logger.warning(
                "%d replies could not be parsed, such as %.200r", row["unparsed"], row["first_unparsed_reply"]
            )
    own = {name: getattr(args, name) for name in ("judge", "endpoint", "max_reply_tokens", "samples")}
    generation = inputs.settings_in_force(pipe, settings)
    return {
        **inputs.describe_run(args, pipe),
        **source,
        **own,
        "grades": "model-labelled",
        "generation": generation,
    }, rows
