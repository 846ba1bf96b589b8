"""Continues real stories from their middle, since stock openings flatter every model, and scores the text by GPT-2.

    python benchmarks/continuing.py --data STORIES --model bundled-lanes --output out.json sampler=lanes sampler=hybrid
    python benchmarks/continuing.py --data STORIES --model FOLDER --tokens 48 --force sampler=hybrid,tokens_per_step=2

Each argument is one row of settings, and "saved" is the model's own. An opening is the 16 tokens that follow the
sentence end nearest to a third of a story. The first --tokens of each continuation are scored, given the opening.
Entropy and repeated trigrams are counted in the scorer's tokens, so that rows of different models compare.
"commonest_word" is the share of a whole continuation that its most frequent word takes, leaving out the 50 words that
most training stories have.
"""

import argparse
import json
import re
import sys
import time
from collections import Counter
from pathlib import Path

from rows import settings_of

from hf_klflow import KLFlowModel, KLFlowPipeline
from hf_klflow.cli.models import load_tokenizer, locate
from hf_klflow.data import load_data
from hf_klflow.evaluation.continuations import ContinuationScorer, split_story
from hf_klflow.evaluation.figures import mean
from hf_klflow.evaluation.timing import counting_calls

sys.path.append(str(Path(__file__).parents[1] / "examples/baselines"))
from dfm import DFM

OPENING = 16
COMMON_WORDS = 50


def words(text: str) -> list[str]:
    return re.findall(r"[a-z']+", text.lower())


def commonest_word(text: str, common: set[str]) -> float:
    counts = Counter(word for word in words(text) if word not in common)
    return max(counts.values(), default=0) / max(1, len(words(text)))


def write(pipe: KLFlowPipeline, openings: list[str], settings: dict[str, object]) -> dict[str, object]:
    """A row's calls are those of the steps in which its text is still open, so each is written by itself."""
    settings = dict(settings)
    if "corrector" in settings:
        pipe.model.method.corrector = settings.pop("corrector")
    start = time.process_time()
    forced = settings.get("min_new_tokens", 0) == settings.get("max_new_tokens")
    size = 16 if forced and settings.get("sampler") != "lanes" else 1  # then all take as many
    with counting_calls(pipe.model.backbone) as calls:
        records = pipe(openings, seed=0, return_full_text=False, batch_size=size, **settings)
    texts = [record["generated_text"] for [record] in records]
    tokens = sum(len(pipe.tokenizer.encode(text, add_special_tokens=False)) for text in texts) / len(texts)
    return {
        "tokens_a_call": tokens / (len(calls) / -(-len(texts) // size)),
        "tokens": tokens,
        "processor_seconds": time.process_time() - start,
        "texts": texts,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="+", metavar="SETTINGS")
    parser.add_argument("--data", required=True)
    parser.add_argument("--model", required=True)
    parser.add_argument("--output", type=Path, help="JSON, to which rows are added")
    parser.add_argument("--split", default="test")
    parser.add_argument("--scorer", default="openai-community/gpt2")
    parser.add_argument("--samples", type=int, default=64)
    parser.add_argument("--tokens", type=int, default=96)
    parser.add_argument("--force", action="store_true", help="write exactly --tokens")
    parser.add_argument("--masked-diffusion", action="store_true", help="the model is that baseline")
    parser.add_argument("--bf16", action="store_true", help="for the model's products; the scorer stays float32")
    args = parser.parse_args()

    scorer = ContinuationScorer(args.scorer, args.tokens)
    stories = load_data(args.data, split=args.split, validation_size=0)["train"]["text"][: args.samples]
    openings, real = map(list, zip(*(split_story(story, scorer.tokenizer, OPENING) for story in stories), strict=True))
    training = load_data(args.data, split="train", validation_size=0)["train"]["text"]
    in_stories = Counter(word for story in training for word in sorted(set(words(story))))
    common = {word for word, _ in in_stories.most_common(COMMON_WORDS)}
    model = (DFM if args.masked_diffusion else KLFlowModel).from_pretrained(locate(args.model))
    for module in model.modules():
        if hasattr(module, "merge"):  # an adapter would only cost time
            module.merge()
    pipe = KLFlowPipeline(model.bfloat16() if args.bf16 else model, load_tokenizer(args.model), fast_path=False)
    terms = {name: getattr(args, name) for name in ("split", "scorer", "samples", "tokens", "force")}
    results = (
        json.loads(args.output.read_text()) if args.output and args.output.exists() else {"terms": terms, "rows": {}}
    )
    if results["terms"] != terms:
        parser.error(f"{args.output} was made with {results['terms']}")

    for row in ["real", *args.rows]:
        name = row if row == "real" else f"{Path(args.model).name}: {row}"
        if name not in results["rows"]:
            settings = settings_of(row)
            settings |= dict.fromkeys(("min_new_tokens", "max_new_tokens") if args.force else (), args.tokens)
            written = {} if row == "real" else write(pipe, openings, settings)
            texts = written.get("texts", real)
            shares = mean("commonest_word", [commonest_word(text, common) for text in texts])
            results["rows"][name] = scorer(openings, texts) | shares | written | {"texts": texts}
            if args.output:
                args.output.write_text(json.dumps(results, indent=0, ensure_ascii=False))
        figures = results["rows"][name].items()
        print(
            name, *(f"{key} {value:.3f}" for key, value in figures if isinstance(value, float)), sep=" | ", flush=True
        )


if __name__ == "__main__":
    main()
