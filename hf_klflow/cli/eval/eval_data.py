"""What the measures share: reading held-out rows, the generation flags, and the record of the settings."""

import argparse
from collections.abc import Collection
from itertools import islice
from typing import TYPE_CHECKING

from hf_klflow.cli import generate
from hf_klflow.cli.data import add_source_arguments, open_source, source_options
from hf_klflow.evaluation.figures import Figures
from hf_klflow.evaluation.generating import Prompt
from hf_klflow.generation.call_settings import DEFAULTS
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout

if TYPE_CHECKING:
    from hf_klflow.data.splits.sources import Split

Row = Figures
Measured = tuple[Figures, list[Row]]  # the settings, and the rows of results


def add_data_arguments(parser: argparse.ArgumentParser, what: str, *, required: bool = True) -> None:
    parser.add_argument("--data", required=required, metavar="SOURCE", help=f"{what}: a file, folder or Hub name")
    add_source_arguments(parser)
    for action in parser._actions:
        if action.dest == "split":
            action.help = "the split to read (default: test, or else validation, or else the only one)"


def held_out_split(splits: dict[str, "Split"], wanted: str | None, source: str) -> str:
    from hf_klflow.data.loader import choose_split
    from hf_klflow.data.splits.sources import split_kind

    if wanted is None:
        for kind in ("test", "validation"):
            names = [name for name in splits if split_kind(name) == kind]
            if kind in names or len(names) == 1:
                return kind if kind in names else names[0]
            if names:
                raise ValueError(f"{source} has several {kind} splits: {', '.join(names)}. Choose with --split.")
    return choose_split(splits, wanted, source)


def read_data(args: argparse.Namespace, limit: int | None) -> tuple[list[Row], Figures]:
    """The first `limit` rows of --data, and a record of where they came from."""
    # Imported here so that --help does not wait for `datasets`.
    from hf_klflow.data.loader import no_rows
    from hf_klflow.data.reading import Report
    from hf_klflow.data.records.rows import read_rows

    chosen = source_options(args)
    (splits, options) = open_source(args.data, args)
    name = held_out_split(splits, args.split, args.data)
    report = Report()
    rows: list[Row] = [dict(row) for row in islice(read_rows(splits[name].parts, options.columns, report), limit)]
    if not rows:
        raise no_rows(splits[name], report)
    report.log()
    del chosen["streaming"]
    return rows, {"data": args.data, **chosen, "split": name if len(splits) > 1 else None, "rows": len(rows)}


def plain_texts(rows: list[Row]) -> list[str]:
    if "text" not in rows[0]:
        raise ValueError(f"The data has {' and '.join(rows[0])}, and this needs plain text. Name a --text-column.")
    return [row["text"] for row in rows]


def prompts_and_answers(rows: list[Row]) -> tuple[list[Prompt], list[str]]:
    """A chat gives a pair for each assistant turn, as in training."""
    if "text" in rows[0]:
        raise ValueError("The data is plain text, and this needs pairs. Name --prompt-column and --completion-column.")
    if "messages" not in rows[0]:
        return [row["prompt"] for row in rows], [row["completion"] for row in rows]
    chats = [row["messages"] for row in rows]
    turns = [
        (chat, index)
        for chat in chats
        for index in range(1, len(chat))
        if chat[index]["role"] == "assistant" and chat[index].get("weight") != 0
    ]
    return [chat[:index] for chat, index in turns], [chat[index]["content"] for chat, index in turns]


def as_asked(pipe: KLFlowPipeline, prompts: list[Prompt]) -> list[Prompt]:
    """An untrained chat parent would continue a plain prompt. It is asked through its template, as in training."""
    if Layout.of(pipe.model.config).trained or not pipe.tokenizer.chat_template:
        return prompts
    is_rendered = TextCodec(pipe.tokenizer).template.is_rendered
    return [
        [{"role": "user", "content": prompt}] if isinstance(prompt, str) and not is_rendered(prompt) else prompt
        for prompt in prompts
    ]


def add_settings(parser: argparse.ArgumentParser, *, without: Collection[str], swept: Collection[str] = ()) -> None:
    """The flags of `klflow generate`, but for the number of outputs, which each measure sets itself."""
    generate.add_settings(parser, without=[*without, "num_return_sequences"], swept=swept)


def settings_in_force(pipe: KLFlowPipeline, settings: Figures) -> Figures:
    resolved = pipe.resolve_settings(**settings)
    values = {name: getattr(resolved, name) for name in DEFAULTS if not name.endswith("_token_id")}
    for name in ("max_flow_time", "time_schedule"):
        values[name] = values[name] or getattr(pipe.model.config, name)
    return values


def describe_run(args: argparse.Namespace, pipe: KLFlowPipeline) -> Figures:
    return {
        "model": args.model,
        "tokenizer": args.tokenizer or args.model,
        "device": str(pipe.model.device),
        "dtype": str(pipe.model.dtype).removeprefix("torch."),
        "seed": args.seed,
    }
