"""`klflow eval generation`: one setting or a sweep. Every setting starts from the same noise, so they compare well."""

import argparse
import itertools
import logging
import os

from hf_klflow.cli.data import count
from hf_klflow.cli.eval import eval_data
from hf_klflow.cli.eval.eval_data import Measured, Row
from hf_klflow.cli.generate import given_settings, load_pipeline
from hf_klflow.cli.models import locate
from hf_klflow.common.processes import is_first_process
from hf_klflow.evaluation.figures import Figures, causal_lm, progress, require
from hf_klflow.evaluation.frontier import draw_frontiers
from hf_klflow.evaluation.generating import Input, generate, sample_length
from hf_klflow.evaluation.generation import score_generation
from hf_klflow.generation.precedence import change_saved_settings
from hf_klflow.generation.sequence_state import lane_count
from hf_klflow.model.adapters.storing import save_adapter_settings
from hf_klflow.model.bundled import BUNDLED
from hf_klflow.model.storage.saving import staged
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.layout import Layout

logger = logging.getLogger(__name__)

SWEPT = ("sampler", "num_inference_steps", "tokens_per_step", "lane_tokens", "switch_time", "top_k", "temperature")
ALSO_SAVED = ("top_p", "repetition_penalty", "max_flow_time", "time_schedule")
COLUMNS = {
    "text": "",
    **dict.fromkeys(SWEPT, ""),
    "perplexity": ".2f",
    "entropy": ".3f",
    "repetition": ".3f",
    "mean_tokens": ".1f",
    "empty": ",",
    "best": "",
}
NOTE = "± is one standard error. Repetition lowers perplexity: compare rows at equal entropy (nats, model's tokens)."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scorer", required=True, help="a causal language model: a folder or Hub name")
    eval_data.add_data_arguments(parser, "real text")
    parser.add_argument("--samples", type=count, default=128, metavar="N", help="texts for each row (default: 128)")
    parser.add_argument("--plot", metavar="FILE", help="draw the perplexity-entropy frontier, as .png, .svg or .pdf")
    parser.add_argument("--min-entropy", type=float, metavar="X", help="mark the best setting with this much entropy")
    parser.add_argument("--save-best", action="store_true", help="write that setting to the model's generation config")
    eval_data.add_settings(parser, without=["max_gap_tokens"], swept=SWEPT)


def _check_outputs(args: argparse.Namespace) -> None:
    """Before the sweep, so that none is lost to a typo."""
    if args.plot:
        require("matplotlib")
        if os.path.splitext(args.plot)[1].lower() not in (".png", ".svg", ".pdf"):
            raise ValueError(f"--plot {args.plot} must end in .png, .svg or .pdf.")
        if not os.access(folder := os.path.dirname(args.plot) or ".", os.W_OK):
            raise OSError(f"--plot needs a folder that exists and can be written, and {folder} is none.")
    if args.save_best:
        if args.min_entropy is None:
            raise ValueError("--save-best needs --min-entropy: without a floor, the most repetitive setting wins.")
        if args.model in BUNDLED or not os.access(locate(args.model), os.W_OK):
            raise ValueError(f"--save-best writes into the model's folder. Copy {args.model} to a folder of your own.")


def _grid(args: argparse.Namespace) -> list[Figures]:
    axes = {name: getattr(args, name) for name in SWEPT if getattr(args, name)}
    points = (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))
    return [given_settings(args, **point, num_return_sequences=1) for point in points]


def _keep_best(args: argparse.Namespace, pipe: KLFlowPipeline, rows: list[Row]) -> None:
    allowed = [row for row in rows if row["perplexity"] is not None and row["entropy"] >= args.min_entropy]
    if not allowed:  # a warning, because the rows are still worth printing
        highest = max(row["entropy"] for row in rows)
        unsaved = " Nothing was saved." * args.save_best
        logger.warning(f"No setting reaches an entropy of {args.min_entropy:g}: the highest is {highest:.3f}.{unsaved}")
        return
    best = min(allowed, key=lambda row: row["perplexity"])
    best["best"] = True
    if args.save_best and is_first_process():  # the length of the samples belongs to this measurement, not to the model
        names = (*SWEPT, *(name for name in ALSO_SAVED if getattr(args, name)))
        settings = {name: best[name] if name in SWEPT else getattr(args, name) for name in names}
        change_saved_settings(pipe.model, settings)
        with staged(locate(args.model)) as folder:
            if hasattr(pipe.model, "peft_config"):
                save_adapter_settings(pipe.model, folder)
            else:
                pipe.model.generation_config.save_pretrained(folder)
        logger.warning(f"Saved the best setting in {args.model}.")


def _pace(row: Row) -> str:
    if row["sampler"] == "lanes":
        return f"{row['tokens_per_step']} lanes" + (f" of {row['lane_tokens']} tokens" if row["lane_tokens"] else "")
    if row["tokens_per_step"]:
        return f"{row['tokens_per_step']} tokens a step"
    return f"{row['num_inference_steps']} steps"


def measure(args: argparse.Namespace) -> Measured:
    _check_outputs(args)
    grid = _grid(args)
    scorer_path = locate(args.scorer, "scorer")
    data, source = eval_data.read_data(args, args.samples)
    real_texts = eval_data.plain_texts(data)
    pipe = load_pipeline(args)
    length = sample_length(pipe, args.max_new_tokens, args.min_new_tokens)
    grid = [{**point, "max_new_tokens": length} for point in grid]
    resolved = [eval_data.settings_in_force(pipe, settings) for settings in grid]  # a conflict shows before any work
    scorer = causal_lm(scorer_path, pipe.device)
    scoring = {"scorer": scorer, "tokenizer": pipe.tokenizer, "batch_size": args.batch_size}
    real = {"text": "real", **score_generation(real_texts, max_tokens=length, **scoring)}

    rows: list[Row] = []
    for settings, in_force in zip(progress(grid, "Settings"), resolved, strict=True):
        swept = {name: in_force.pop(name) for name in SWEPT}
        if swept["sampler"] == "lanes":
            swept["tokens_per_step"] = lane_count(Layout.of(pipe.model.config), pipe.resolve_settings(**settings))
        if swept["tokens_per_step"]:  # which then decides the steps
            swept["num_inference_steps"] = None
        samples = generate(pipe, [Input("")] * args.samples, args.seed, batch_size=args.batch_size, **settings)
        rows.append({"text": "model", **swept, **score_generation([text for [text] in samples], **scoring)})

    if args.min_entropy is not None:
        _keep_best(args, pipe, rows)
    if args.plot and is_first_process():
        frontiers: dict[str, list[Row]] = {}
        for row in rows:
            frontiers.setdefault(_pace(row), []).append(row)
        draw_frontiers(frontiers, args.plot, real_text=real, title=f"Scored by {os.path.basename(args.scorer)}")
    own = {
        "scorer": args.scorer,
        "scorer_dtype": str(scorer[0].dtype).removeprefix("torch."),
        "samples": args.samples,
        "min_entropy": args.min_entropy,
    }
    return {**eval_data.describe_run(args, pipe), **source, **own, "generation": in_force}, [real, *rows]
