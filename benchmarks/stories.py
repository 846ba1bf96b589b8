"""What `klflow eval` leaves out for a story model: endings, copying, likeness between samples, and fills.

python benchmarks/stories.py --data STORIES [--model FOLDER] [--split validation]
"""

import argparse
import random
import re
import statistics

from transformers import pipeline

import hf_klflow
from hf_klflow.data import load_data

RUN = 12  # words in a row that count as copied
OPENING = 60  # words of each story in which likeness is counted, so that length does not matter


def words(text: str) -> list[str]:
    return re.findall(r"\w+", text.lower())


def runs(text: list[str], size: int) -> list[tuple[str, ...]]:
    return [tuple(text[start : start + size]) for start in range(len(text) - size + 1)]


def longest_copy(text: list[str], known: set[tuple[str, ...]]) -> int:
    """The most words in a row of which every `RUN` are known: at least the longest passage of any one known text."""
    marks = "".join("x" if run in known else " " for run in runs(text, RUN))
    return max((len(mark) + RUN - 1 for mark in marks.split()), default=0)


def describe(texts: list[str], known: set[tuple[str, ...]]) -> str:
    stories = [words(text) for text in texts]
    copied = [run in known for story in stories for run in runs(story, RUN)]
    openings = [run for story in stories for run in runs(story[:OPENING], 4)]
    return (
        f"{statistics.mean(map(len, stories)):.0f} words; {sum(not story for story in stories)} empty; "
        f"{statistics.mean(copied):.1%} of {RUN}-word runs are in the training data; "
        f"longest copy {max(longest_copy(story, known) for story in stories)} words; "
        f"{len(set(openings)) / len(openings):.1%} of the openings' 4-word runs are distinct; "
        f"{sum(text.startswith('Once upon a time') for text in texts)} open with 'Once upon a time'"
    )


def one_word_gap(story: str, rng: random.Random) -> tuple[str, str]:
    text = " ".join(story.split(" ")[:OPENING])
    word = rng.choice(list(re.finditer(r"(?<= )[A-Za-z]+(?=[ .,])", text)))
    return f"{text[: word.start()]}<mask>{text[word.end() :]}", word[0]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default=hf_klflow.BUNDLED_FLOW_MODEL)
parser.add_argument("--data", required=True)
parser.add_argument("--split", default="test")
parser.add_argument("--samples", type=int, default=200)
args = parser.parse_args()

pipe = pipeline("kl-flow-generation", model=args.model)
train, real = (load_data(args.data, split=name, validation_size=0)["train"]["text"] for name in ("train", args.split))
known, real = {run for text in train for run in runs(words(text), RUN)}, list(real[: args.samples])
written = pipe([""] * len(real), batch_size=8, seed=0, return_tensors=True)
tokens = [record["generated_token_ids"] for [record] in written]
limit = pipe.generation_config.max_new_tokens or pipe.model.config.max_position_embeddings - 1
print(f"{len(real)} real stories: {describe(real, known)}")
print(f"{len(real)} samples: {describe(pipe.tokenizer.batch_decode(tokens), known)}")
print(f"ended by the model within {limit} tokens: {sum(len(story) < limit for story in tokens)}")

gaps = [one_word_gap(story, random.Random(number)) for number, story in enumerate(real)]
fills = [record["fills"][0] for [record] in pipe([text for text, _ in gaps], batch_size=8, seed=0)]
exact = sum(fill == word for fill, (_, word) in zip(fills, gaps, strict=True))
print(f"one hidden word: {exact} restored, {fills.count('')} left empty, {sum(len(words(f)) > 3 for f in fills)} long")
