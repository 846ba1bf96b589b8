"""What `klflow train` tells its user before and after the training, on standard error."""

import itertools
import os
import shlex
import sys
from collections.abc import Iterator

from transformers import PreTrainedTokenizerBase

from hf_klflow.cli.terminal import printable
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.canvas import IGNORE, UNMASKED
from hf_klflow.text.gap_markers import GAP_MARKER
from hf_klflow.text.layout import Layout
from hf_klflow.text.reasoning import REASONING
from hf_klflow.training import KLFlowTrainer
from hf_klflow.training.batches.examples import Data, first_row, sample_rows
from hf_klflow.training.tokenizing.encoding import Row

EXAMPLES_TO_CHOOSE_FROM = 8  # one whose answer is wholly hidden is the easiest to read
SHOWN_CHARACTERS = 600
SAMPLE_TOKENS = 64
OPENING_WORDS = 4


def say(text: str) -> None:
    if os.environ.get("RANK", "0") == "0":
        print(printable(text), file=sys.stderr)


def _shorten(text: str) -> str:
    half = SHOWN_CHARACTERS // 2
    return text if len(text) <= SHOWN_CHARACTERS else f"{text[:half]} … {text[-half:]}"


def _runs(example: Row) -> Iterator[tuple[bool, list[int]]]:
    """Runs of given and of learnt tokens. Each lane is a run, and blanks that are not scored are left out."""
    steps = example.get("step_ids", [0] * len(example["labels"]))
    lanes = itertools.accumulate(step == 1 for step in steps)
    places = zip(example["input_ids"], example["labels"], steps, lanes, strict=True)
    shown = [
        (label != IGNORE, lane, token)
        for token, label, step, lane in places
        if label != IGNORE or step in (0, UNMASKED)
    ]
    for (learnt, _), run in itertools.groupby(shown, lambda place: place[:2]):
        yield learnt, [token for *_, token in run]


def render(example: Row, tokenizer: PreTrainedTokenizerBase) -> str:
    """The example's text with its special tokens. What is learnt is in ⟦ ⟧, and filler is counted."""
    parts = []
    for learnt, tokens in _runs(example):
        filler = len(list(itertools.takewhile(tokens[-1].__eq__, reversed(tokens)))) - 1
        filler *= tokens[-1] in tokenizer.all_special_ids
        text = tokenizer.decode(tokens[: len(tokens) - filler], clean_up_tokenization_spaces=False)
        parts.append(f"⟦{text}{f' ×{filler + 1}' * bool(filler)}⟧" if learnt else text)
    return _shorten("".join(parts))


def show_example(dataset: Data, tokenizer: PreTrainedTokenizerBase) -> None:
    examples = list(sample_rows(dataset, EXAMPLES_TO_CHOOSE_FROM))
    whole = [example for example in examples if UNMASKED not in example.get("step_ids", ())]
    text = render(max(whole or examples, key=lambda example: len(example["input_ids"])), tokenizer)
    say(f"An example as the model sees it. It learns to write what is in ⟦ ⟧:\n{text}\n")


def _prompt(row: Row, gaps: bool) -> str:
    if "messages" in row and not gaps:
        return next((turn["content"] for turn in row["messages"] if turn["role"] == "user"), "")
    if "prompt" in row and not gaps:
        return row["prompt"]
    text = row["messages"][-1]["content"] if "messages" in row else row.get("text") or row["completion"]
    words = [word[:20] for word in text[:SHOWN_CHARACTERS].replace(GAP_MARKER, "").split()]
    after = [GAP_MARKER, *words[OPENING_WORDS + 1 : 2 * OPENING_WORDS + 1]] if gaps else []
    return " ".join([*words[:OPENING_WORDS], *after])


def show_sample(trainer: KLFlowTrainer, rows: Data) -> None:
    """Every process generates, since sharded weights need them all."""
    model = trainer.model.eval()
    args = trainer.args
    gaps = bool(args.tasks) and not {"continue", "answer"} & set(args.tasks or ())
    prompt = _prompt(first_row(rows), gaps)
    answers = Layout.of(model.config).answer_tokens and not gaps
    pipe = KLFlowPipeline(model, trainer.processing_class, device=model.device, fast_path=False)
    options = {} if gaps else {"gap_marker": None, "max_new_tokens": SAMPLE_TOKENS, "return_full_text": not answers}
    try:
        [record] = pipe(prompt, seed=args.seed, truncation=True, **options)
        text = (f"(Reasoning: {record[REASONING]})\n" if REASONING in record else "") + record["generated_text"]
        text = text if text.strip() else "(Nothing. The model may need more steps.)"
        say(f"\nA sample, for {_shorten(prompt)!r}:\n{text}")
    except ValueError as error:  # the model is saved, so the run has not failed
        say(f"\nThere is no sample for {_shorten(prompt)!r}: {error}")
    typed = prompt if len(prompt) <= 80 and prompt.isprintable() and not prompt.startswith("-") else "PROMPT"
    say(f"\nTo use the model:\n{shlex.join(['klflow', 'generate', typed, '--model', args.output_dir])}\n")
