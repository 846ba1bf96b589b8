"""`klflow generate`: shows the text forming on a terminal, and prints plain text into a pipe."""

import argparse
import contextlib
import json
import os
import sys
from collections.abc import Collection
from typing import cast

import jinja2
import torch
from accelerate import PartialState

from hf_klflow.cli.models import load_drafter, load_model, load_tokenizer, parse_device
from hf_klflow.cli.terminal import TerminalPreview, printable
from hf_klflow.common.checks import check_integer
from hf_klflow.common.hardware import bf16_is_faster, default_device
from hf_klflow.common.processes import process_count
from hf_klflow.demo.frames import FrameStreamer
from hf_klflow.drafting.drafter import LOOKUP, check_draft_length
from hf_klflow.flow.geodesic import TIME_SCHEDULES
from hf_klflow.generation.decoders import DECODERS
from hf_klflow.generation.items import MAX_TOP_FILLS
from hf_klflow.generation.records import Record
from hf_klflow.generation.settings import KLFlowGenerationConfig
from hf_klflow.model.bundled import BUNDLED, DEFAULT, DRAFTER
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.reasoning import REASONING

# Below this width the vocabulary-sized float32 work dominates, and bf16 saves little.
BF16_WIDTH = 512
SETTINGS: dict[str, tuple[type, str]] = {
    "sampler": (str, ", ".join(DECODERS)),
    "num_inference_steps": (int, "network calls for each block of text"),
    "tokens_per_step": (int, "the speed dial, in place of that: the number of lanes, or positions for each call"),
    "lane_tokens": (int, "the width of the widest lane"),
    "switch_time": (float, "when hybrid goes from basic steps to sampling steps"),
    "confidence_threshold": (float, "confident commits every token that is this probable, in each step"),
    "guidance_scale": (float, "above 1, the text follows its prompt more closely"),
    "temperature": (float, "divides the network's logits"),
    "top_k": (int, "draw among this many tokens; 0 for all"),
    "top_p": (float, "draw within this much probability"),
    "repetition_penalty": (float, "above 1, makes tokens that came before less likely"),
    "max_new_tokens": (int, "the most tokens to write"),
    "min_new_tokens": (int, "the fewest tokens to write"),
    "max_gap_tokens": (int, "the most tokens in each gap"),
    "num_return_sequences": (int, "outputs for each prompt"),
    "max_flow_time": (float, "where the steps end"),
    "time_schedule": (str, " or ".join(TIME_SCHEDULES)),
}
FAST_PATHS = {"on": True, "off": False, "rough": "rough", "float16": "float16"}
_SHORT = {"num_inference_steps": ["--steps"], "num_return_sequences": ["-n"]}


def add_model_arguments(parser: argparse.ArgumentParser, drafters: bool = False) -> None:
    """With `drafters`, the command calls `choose_model`."""
    parser.add_argument(
        "--model",
        default=None if drafters else DEFAULT,
        help=f"a folder, a Hub name, or one of {', '.join(BUNDLED)} (default: {DEFAULT})",
    )
    if drafters:
        parser.add_argument(
            "--drafter",
            help=f"makes a causal model faster: a folder, a Hub name, {DRAFTER}, or {LOOKUP}, which needs no training. "
            "Without --model, the drafter names its parent",
        )
        parser.add_argument(
            "--num-draft-tokens", type=int, metavar="N", help="fixes the length of a draft (default: what pays)"
        )
    parser.add_argument("--tokenizer", help="a folder or Hub name (default: the model's)")
    parser.add_argument("--device", help="such as cpu or cuda:0 (default: the best there is)")
    parser.add_argument(
        "--dtype", choices=("auto", "float32", "bfloat16"), default="auto", help="auto: bfloat16 where it is faster"
    )
    parser.add_argument(
        "--fast-path",
        choices=FAST_PATHS,
        default="on",
        help="packed weights for wide models on a CPU; rough is less exact, and float16 more (default: on)",
    )


def add_settings(
    parser: argparse.ArgumentParser, *, without: Collection[str] = (), swept: Collection[str] = ()
) -> None:
    """A flag for each generation setting. Those in `swept` take several values."""
    group = parser.add_argument_group("generation settings (default: those saved with the model)")
    for name, (kind, text) in SETTINGS.items():
        if name not in without:
            flags = [f"--{name.replace('_', '-')}", *_SHORT.get(name, [])]
            group.add_argument(*flags, type=kind, nargs="+" if name in swept else None, help=text, metavar="X")


def given_settings(args: argparse.Namespace, **fixed: object) -> dict[str, object]:
    settings = {name: getattr(args, name) for name in SETTINGS if getattr(args, name, None) is not None} | fixed
    KLFlowGenerationConfig(**settings)  # refuse a bad value before any model loads
    return settings


def choose_model(args: argparse.Namespace) -> None:
    """Loads the drafter, and unless a model is named, takes its parent."""
    check_draft_length(args.num_draft_tokens)
    if args.drafter is not None:
        args.drafter = load_drafter(args.drafter)
        if not (args.model or args.drafter.config.parent_name):
            raise ValueError("This drafter names no parent. Name a causal model with --model.")
        args.model = args.model or args.drafter.config.parent_name
    elif args.num_draft_tokens is not None:
        raise ValueError(f"--num-draft-tokens needs --drafter. The drafter {LOOKUP} works without training.")
    args.model = DEFAULT if args.model is None else args.model


def load_pipeline(args: argparse.Namespace) -> KLFlowPipeline:
    device = parse_device(args.device) if args.device else default_device()
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:  # under `accelerate launch` or `torchrun`
        device = PartialState(cpu=device.type == "cpu").device
    fast = args.dtype == "auto" and bf16_is_faster(device)
    model = load_model(
        args.model, dtype="auto" if fast else torch.bfloat16 if args.dtype == "bfloat16" else torch.float32
    )
    if fast and model.dtype != torch.bfloat16 and not getattr(model, "is_quantized", False):
        # A parent's logits may lie near -100, where bf16 has steps of 0.5. So it gets bf16 only if it was saved so.
        model = (
            model.bfloat16() if model.config.hidden_size >= BF16_WIDTH and not model.config.parent else model.float()
        )
    tokenizer = load_tokenizer(args.tokenizer or args.model)
    options = {name: value for name in ("drafter", "num_draft_tokens") if (value := vars(args).get(name)) is not None}
    options |= {"split_between_processes": True, "fast_path": FAST_PATHS[args.fast_path]}
    return KLFlowPipeline(model.to(device), tokenizer, device=device, **options)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "prompts", nargs="*", metavar="PROMPT", help="<mask> marks a gap; - reads standard input (default: empty)"
    )
    add_model_arguments(parser, drafters=True)
    parser.add_argument("--chat", action="store_true", help="send each prompt as a user's message, and print the reply")
    parser.add_argument("--system", help="a system message before it; implies --chat")
    parser.add_argument(
        "--chat-template-kwargs",
        metavar="JSON",
        help='arguments for the chat template, such as {"enable_thinking": false}; implies --chat',
    )
    parser.add_argument("--seed", type=int, help="fixes the noise")
    parser.add_argument("--batch-size", type=int, default=8, help="prompts at a time")
    parser.add_argument("--gap-marker", default="<mask>", help="what marks a gap")
    parser.add_argument("--description", default="", help="the task description that goes with the gaps")
    parser.add_argument(
        "--top-fills", type=int, metavar="N", help="also list up to N fills for each gap with their scores, best first"
    )
    parser.add_argument("--truncation", action="store_true", help="keep the end of a prompt that is too long")
    parser.add_argument("--json", action="store_true", help="print one JSON object for each output")
    parser.add_argument("--count-calls", action="store_true", help="say how many network calls the text took")
    add_settings(parser)


def _standard_input() -> str:
    try:
        return sys.stdin.buffer.read().decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise ValueError(f"Standard input is not UTF-8, at byte {error.start + 1}.") from None


def _template_arguments(text: str | None) -> dict[str, object]:
    with contextlib.suppress(ValueError):
        if isinstance(arguments := json.loads(text or "{}"), dict):
            return arguments
    raise ValueError(f'--chat-template-kwargs must be a JSON object, such as {{"enable_thinking": false}}, not {text}.')


def _as_chat(prompt: str, system: str | None) -> list[dict[str, str]]:
    opening = [] if system is None else [{"role": "system", "content": system}]
    return [*opening, {"role": "user", "content": prompt}]


def _print(record: Record, terminal: bool, first: bool) -> None:
    """Reasoning goes to standard error, so that a pipe gets only the answer."""
    if REASONING in record:
        print(printable(f"(Reasoning: {record[REASONING]})"), file=sys.stderr)
    text = printable(str(record["generated_text"])) if terminal else str(record["generated_text"])
    print("\n" * (not first) + text, end="" if text.endswith("\n") else "\n", flush=True)
    for number, fills in enumerate(cast(list[list[Record]], record.get("alternatives", [])), 1):
        print(f"\nGap {number}:")
        for each in fills:
            print(f"{each['score']:8.2f}  {each['fill']!r}")


def _notice(record: Record, shown_prompt: str, may_need_chat: bool) -> str:
    """What to say of a result in which nothing is new."""
    fills = record.get("fills")
    new = "".join(fills) if isinstance(fills, list) else str(record["generated_text"]).removeprefix(shown_prompt)
    if new.strip():
        return ""
    if isinstance(fills, list):
        return f"(The model left {'the gap' if len(fills) == 1 else 'every gap'} empty.)"
    if REASONING in record:
        return "(The model was still reasoning when it reached its limit. Raise --max-new-tokens.)"
    if may_need_chat:
        return "(The model wrote nothing. It is a chat model: to ask it something, add --chat.)"
    advice = "It takes the text for finished; --min-new-tokens makes it go on." if shown_prompt else ""
    return f"(The model wrote nothing. {advice or 'It may need more training.'})"


def run(args: argparse.Namespace) -> None:
    settings = given_settings(args) | {"chat_template_kwargs": _template_arguments(args.chat_template_kwargs)}
    if args.top_fills is not None:
        check_integer("--top-fills", args.top_fills, 1, MAX_TOP_FILLS)
    chat = args.chat or args.system is not None or args.chat_template_kwargs is not None
    prompts = [_standard_input() if text == "-" else text for text in args.prompts] or [""]
    if len(prompts) > 2 and all(prompt.isalpha() for prompt in prompts):
        print(f"Each of these {len(prompts)} words is a prompt. For one prompt, put them in quotes.", file=sys.stderr)
    choose_model(args)
    pipe = load_pipeline(args)
    sequences = args.num_return_sequences or pipe.model.generation_config.num_return_sequences
    terminal = sys.stdout.isatty() and not args.json
    live = terminal and len(prompts) * sequences * process_count() == 1
    answers = (pipe.model.config.canvas_layout or {}).get("answer_tokens")
    if chat and not (answers or pipe.tokenizer.chat_template):
        print("This model has no chat template, so it continues the text of the messages.", file=sys.stderr)
    answers = answers or chat
    view = TerminalPreview()
    calls: list[None] = []
    pipe.model.backbone.register_forward_hook(lambda *_: calls.append(None))
    results = pipe(
        (_as_chat(prompt, args.system) if chat else prompt for prompt in prompts),
        streamer=FrameStreamer(TextCodec(pipe.tokenizer), not answers, view.show, view.clear) if live else None,
        progress_bar=sys.stderr.isatty() and not live,
        return_full_text=not answers,  # an answer does not continue its prompt
        **{name: getattr(args, name) for name in ("seed", "batch_size", "gap_marker", "description", "truncation")},
        top_fills=args.top_fills,
        **settings,
    )
    may_need_chat = bool(pipe.tokenizer.chat_template) and not answers
    outputs = ((prompt, record) for prompt, records in zip(prompts, results, strict=True) for record in records)
    try:
        for number, (prompt, record) in enumerate(outputs):
            if args.json:
                print(json.dumps({"prompt": prompt, **record}, ensure_ascii=False), flush=True)
            else:
                _print(record, terminal, first=not number)
            if notice := _notice(record, "" if answers else prompt, may_need_chat):
                print(notice, file=sys.stderr)
            if "tokens_per_call" in record and not args.json:
                print(f"({record['tokens_per_call']:.2f} tokens for each call of the model)", file=sys.stderr)
    except jinja2.TemplateError as error:
        raise ValueError(f"The model's chat template refuses these messages: {error}") from error
    if args.count_calls:
        print(f"({len(calls)} network calls)", file=sys.stderr)
