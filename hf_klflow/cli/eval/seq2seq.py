"""`klflow eval seq2seq`."""

import argparse

from hf_klflow.cli.data import count
from hf_klflow.cli.eval import eval_data
from hf_klflow.cli.eval.eval_data import Measured
from hf_klflow.cli.generate import given_settings, load_pipeline
from hf_klflow.cli.models import locate
from hf_klflow.evaluation.figures import require
from hf_klflow.evaluation.generating import Input, generate, prompt_tokens
from hf_klflow.evaluation.seq2seq import BLEU_TOKENIZERS, bertscore_layer, score_seq2seq

COLUMNS = {
    "corpus_bleu": ".1f",
    **{f"{name}_{kind}": ".1f" for name in ("bleu", "rouge_l", "bertscore") for kind in ("best", "mean")},
    "empty": ",",
    "prompts_cut": ",",
}
NOTE = (
    "± is one standard error. A best-of figure picks among the samples by looking at the reference, which no user "
    "can do.\ncorpus_bleu is ordinary BLEU, of each prompt's first sample."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    eval_data.add_data_arguments(parser, "prompts with their references")
    parser.add_argument("--limit", type=count, metavar="N", help="use only the first N rows")
    parser.add_argument("--samples", type=count, default=5, metavar="N", help="answers for each prompt (default: 5)")
    parser.add_argument("--bleu-tokenizer", choices=BLEU_TOKENIZERS, default="13a", help="sacrebleu's (default: 13a)")
    parser.add_argument("--bertscore-model", metavar="NAME", help="adds BERTScore, under an encoder like roberta-large")
    parser.add_argument(
        "--bertscore-num-layers", type=count, metavar="N", help="default: bert-score's for that model, or else all"
    )
    eval_data.add_settings(parser, without=["max_gap_tokens"])


def measure(args: argparse.Namespace) -> Measured:
    settings = given_settings(args, num_return_sequences=args.samples)
    for library in ("sacrebleu", "rouge_score"):  # what scoring needs is checked before the long part
        require(library)
    encoder = locate(args.bertscore_model) if args.bertscore_model else None
    layer = bertscore_layer(encoder, args.bertscore_num_layers) if encoder else None
    rows, source = eval_data.read_data(args, args.limit)
    prompts, references = eval_data.prompts_and_answers(rows)
    pipe = load_pipeline(args)
    prompts = eval_data.as_asked(pipe, prompts)
    answers = generate(pipe, [Input(prompt) for prompt in prompts], args.seed, batch_size=args.batch_size, **settings)
    result = score_seq2seq(
        answers,
        references,
        bleu_tokenizer=args.bleu_tokenizer,
        bertscore_model=encoder,
        bertscore_num_layers=layer,
        device=pipe.device,
    )
    result["prompts_cut"] = sum(prompt_tokens(pipe, prompt)[1] for prompt in prompts)
    own = {
        "bleu_signature": result.pop("bleu_signature"),
        "bertscore_model": args.bertscore_model,
        "bertscore_num_layers": result.pop("bertscore_num_layers", None),
        "generation": eval_data.settings_in_force(pipe, settings),
    }
    return {**eval_data.describe_run(args, pipe), **source, **own}, [result]
