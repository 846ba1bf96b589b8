"""Trains `bundled-infill`: LoRA on ModernBERT, for gaps in English and in Python. Run it again to resume.

python examples/recipes/infill/train.py --mbpp mbpp.jsonl --news NEWS --answers DOLLY --output-dir runs/first
python examples/recipes/infill/train.py --mbpp mbpp.jsonl --news NEWS --answers DOLLY --output-dir runs/infill \
    --adapter runs/first --seed 1 --tokens 1250000 --max-steps 2000 --learning-rate 5e-4
"""

import argparse
import dataclasses
import json
import sys
from pathlib import Path
from random import Random

from canvases import FLOW_SHARE, CanvasMaker
from peft import LoraConfig
from sources import Function, library_functions, mbpp_functions, passages
from torch import nn
from transformers import AutoTokenizer, PreTrainedTokenizerBase

from hf_klflow import KLFlowModel, KLFlowTrainer, KLFlowTrainingArguments
from hf_klflow.cli.models import locate
from hf_klflow.model.adapters.training import open_for_training
from hf_klflow.text.canvas import Canvas
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout
from hf_klflow.training.loop.checkpoints import last_whole_checkpoint

sys.path.append(str(Path(__file__).parents[1]))
from int8_lora import use_int8

CANVAS, LONGEST_EXAMPLE, GAP_TOKENS = 1024, 280, 40
BATCH, ACCUMULATION = 4, 3
SETTINGS = {"sampler": "confident", "tokens_per_step": 1, "confidence_threshold": 0.8, "top_k": 1, "temperature": 1.0}
SHARES = {"mbpp": 19, "libraries": 16, "news": 50, "answers": 15}  # of the examples; those of code are the longer


def make_canvases(maker: CanvasMaker, sources: dict[str, list], tokens: int, seed: int) -> list[Canvas]:
    """Canvases of `tokens` positions in all, in an order that gives each batch similar lengths."""
    rng = Random(seed)
    canvases = []
    while tokens > 0:
        name = rng.choices(list(SHARES), list(SHARES.values()))[0]
        if canvas := maker(rng.choice(sources[name]), rng):
            canvases.append(canvas)
            tokens -= len(canvas.tokens)
    canvases = sorted(canvases[: len(canvases) // BATCH * BATCH], key=lambda canvas: len(canvas.tokens))
    batches = [canvases[start : start + BATCH] for start in range(0, len(canvases), BATCH)]
    return [canvas for batch in rng.sample(batches, len(batches)) for canvas in batch]


def library(cache: Path | None) -> list[Function]:
    if cache is None:
        return library_functions()
    if not cache.exists():
        cache.write_text(json.dumps(library_functions()))
    return [Function(*function) for function in json.loads(cache.read_text())]


def converted(name: str, tokenizer: PreTrainedTokenizerBase) -> KLFlowModel:
    """The parent, with the layout and the settings that the adapter will have."""
    model = KLFlowModel.from_language_model(name, dtype="float32")
    model.config.max_position_embeddings = min(CANVAS, model.config.max_position_embeddings)
    layout = dataclasses.replace(
        Layout.of(model.config),
        end_token_id=tokenizer.sep_token_id,
        close_token_id=tokenizer.sep_token_id,
        gap_tokens=GAP_TOKENS,
        drops_filler=True,
        single_line_gaps=True,
        masked_share=1 - FLOW_SHARE,
        tokenizer_size=len(tokenizer),
        trained=True,
    )
    layout.save_to(model.config)
    model.generation_config.update(**SETTINGS, max_gap_tokens=GAP_TOKENS)
    return model


def freeze_below(model: nn.Module, first_layer: int) -> None:
    """The backward pass then stops at `first_layer`, which saves its time in the layers below."""
    [layers] = [module for name, module in model.named_modules() if name.endswith(".layers")]
    layers[:first_layer].requires_grad_(False)
    layers[0].register_forward_pre_hook(lambda _, inputs: (inputs[0].detach(), *inputs[1:]))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("--mbpp", "--news", "--answers", "--output-dir"):
        parser.add_argument(name, required=True)
    parser.add_argument("--model", default="answerdotai/ModernBERT-base")
    parser.add_argument("--adapter", help="an earlier stage to go on from, with another --seed")
    parser.add_argument("--functions", type=Path, help="a file that keeps the libraries' functions between runs")
    parser.add_argument("--tokens", type=int, default=1_010_000, help="positions on the training canvases")
    parser.add_argument("--max-steps", type=int, default=1000, help="the run may end before its canvases do")
    parser.add_argument("--frozen-layers", type=int, default=0, help="the lowest layers, which then do not learn")
    parser.add_argument("--learning-rate", type=float, default=6e-4)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    tokenizer = AutoTokenizer.from_pretrained(args.model)
    model = open_for_training(locate(args.adapter)) if args.adapter else converted(args.model, tokenizer)
    sources = {
        "mbpp": mbpp_functions(args.mbpp),
        "libraries": library(args.functions),
        "news": passages(args.news),
        "answers": passages(args.answers),
    }
    maker = CanvasMaker(TextCodec(tokenizer), Layout.of(model.config), LONGEST_EXAMPLE)
    canvases = make_canvases(maker, sources, args.tokens, args.seed)
    steps = min(args.max_steps, len(canvases) // (BATCH * ACCUMULATION))
    seen = canvases[: steps * BATCH * ACCUMULATION]
    facts = {
        "examples": len(seen),
        "positions": sum(len(canvas.tokens) for canvas in seen),
        "filler": sum(canvas.tokens[:-1].count(tokenizer.sep_token_id) for canvas in seen),
        "sources": {name: len(texts) for name, texts in sources.items()},
    }
    print(facts, flush=True)

    training = KLFlowTrainingArguments(
        args.output_dir,
        max_steps=steps,
        per_device_train_batch_size=BATCH,
        gradient_accumulation_steps=ACCUMULATION,
        train_sampling_strategy="sequential",
        lanes="flow",
        learning_rate=args.learning_rate,
        embedding_learning_rate=1e-3,
        warmup_steps=20,
        warmdown_steps=0.6,
        logging_steps=10,
        save_steps=50,
        save_total_limit=2,
        seed=args.seed,
    )
    trainer = KLFlowTrainer(
        model,
        training,
        train_dataset=[canvas.features() for canvas in canvases],
        processing_class=tokenizer,
        peft_config=None if args.adapter else LoraConfig(r=16, lora_alpha=32),
    )
    if args.frozen_layers:
        freeze_below(trainer.model, args.frozen_layers)
    use_int8(trainer.model)
    trainer.train(last_whole_checkpoint(args.output_dir))
    trainer.save_model()
    trainer.save_state()
    Path(args.output_dir, "data.json").write_text(json.dumps(facts))


if __name__ == "__main__":
    main()
