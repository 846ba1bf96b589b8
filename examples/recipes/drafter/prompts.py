"""Writes the prompts of `bundled-drafter`: questions, summaries, rewriting, code and arithmetic.

    python examples/recipes/drafter/prompts.py --dolly DIR --news DIR --stories DIR --mbpp FILE --output runs/prompts

Each DIR holds `train.jsonl` and `validation.jsonl`. The prompts for validation and test share no source text with those
for training, and word their instructions differently.
"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from random import Random
from typing import NamedTuple

from functions import SENTENCE_END, library_functions

TRAINING_SHARES = {"question": 40, "summary": 12, "rewriting": 14, "code": 18, "arithmetic": 16}
HELD_OUT_WORDINGS = 2  # the last of each list below
SUMMARY = [
    "Summarize the following text.\n\n{text}",
    "Summarise this in one sentence: {text}",
    "{text}\n\nWrite a short summary of the text above.",
    "What is the main point of this passage?\n\n{text}",
    "Provide a concise summary:\n{text}",
    "TL;DR this for me:\n\n{text}",
    'Text: "{text}"\n\nSummarize the text in two sentences.',
    "List the key points of the following.\n\n{text}",
    "Read this and tell me what it is about.\n\n{text}",
    "Summarize: {text}",
    "Give me the gist of the passage below.\n\n{text}",
    "{text}\n\nCan you sum that up briefly?",
]
REWRITING = [
    "Rewrite this in a formal tone: {text}",
    "Paraphrase the following.\n\n{text}",
    "Fix the grammar and spelling: {text}",
    "Make this more concise:\n{text}",
    'Rewrite the following so that a child can understand it: "{text}"',
    "{text}\n\nRewrite the text above in the past tense.",
    "Make this sound more friendly: {text}",
    "Turn this into a short, polite email.\n\n{text}",
    "Rephrase this sentence: {text}",
    "Rewrite the following text to be more professional.\n\n{text}",
    "Correct any mistakes in this text, and keep the rest as it is.\n\n{text}",
    "Say this in other words:\n\n{text}",
    "Please edit the following for clarity. {text}",
]
CODE_TASK = [
    "{text}",
    "{text} Use Python.",
    "In Python: {text}",
    "{text} Show an example of its use.",
    "{text} Give only the code.",
    "I need some Python code. {text}",
    "{text} Answer in Python, please.",
]
CODE_GIVEN = [
    "Explain what this function does.\n\n```python\n{text}\n```",
    "Add a docstring to this function:\n\n{text}",
    "Add type hints to the code.\n\n```python\n{text}\n```",
    "Find the bug and fix it:\n\n```python\n{text}\n```",
    "Write a unit test for this:\n{text}",
    "Refactor this code.\n\n{text}",
    "Put comments into this code:\n\n```python\n{text}\n```",
    "{text}\n\nHow does the code above work?",
]
LANGUAGES = ["JavaScript", "Java", "C++", "Python"]
SUM = ["What is {text}?", "Calculate {text}.", "{text} = ?", "Compute {text}, step by step.", "Solve: {text}"]
SUM += ["How much is {text}?", "Work out {text} and explain how.", "Tell me the result of {text}."]
OPERATORS = ["+", "-", "*", "/", "x", "plus", "minus", "times", "divided by", "multiplied by"]
PROBLEMS = [
    "{name} has {big} {things} and gives {small} to a friend. How many {things} are left?",
    "A box holds {big} {things}. How many {things} are in {small} boxes?",
    "{name} buys {small} {things} for ${big} each. How much does that cost in total?",
    "A car travels at {big} miles per hour for {small} hours. How far does it go?",
    "What is {big}% of {other}?",
    "Solve for x: {small}x + {big} = {other}",
    "A rectangle is {big} cm long and {small} cm wide. What is its area?",
    "{name} shares {other} {things} equally among {small} children. How many does each get?",
    "Find the average of {small}, {big} and {other}.",
    "{name} earns ${big} an hour and works {small} hours a day. How much is that in a week?",
    "A shop had {other} {things}. It sold {big} on Monday and {small} on Tuesday. How many remain?",
    "Convert {big} kilometers to meters.",
    "A shirt costs ${other} and is on sale for {big}% off. What is the new price?",
    "{name} is {big} years old, and a cousin is {small} years older. What is the sum of their ages?",
    "If {small} {things} cost ${other}, how much do {big} cost? Let's think step by step.",
    "Which is larger, {small}/{big} or {big}/{other}?",
    "There are {small} rows of {big} {things}, and {name} adds {other} more. How many are there now?",
    "{name} reads {big} pages a day. How many days does a book of {other} pages take?",
]
NAMES = ["Tom", "Maria", "Aisha", "John", "Wei", "Sarah", "Carlos", "Emma", "Raj", "Olga", "Ben", "Lucy"]
THINGS = ["apples", "pencils", "books", "eggs", "marbles", "cookies", "chairs", "stamps", "oranges", "tickets"]


class Sources(NamedTuple):
    questions: list[str]
    texts: list[list[str]]  # several collections
    tasks: list[str]
    functions: list[str]


def read(path: Path) -> list[dict]:
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


def sources_of(args: argparse.Namespace, split: str) -> Sources:
    """Validation and test take a half each of what is held out. An article's two reading levels stay together."""

    def rows(folder: Path) -> list[dict]:
        found = read(folder / ("train.jsonl" if split == "train" else "validation.jsonl"))
        half = len(found) // 2
        return {"train": found, "validation": found[:half], "test": found[half:]}[split]

    dolly = rows(args.dolly)
    ids = {"train": range(601, 975), "validation": range(511, 601), "test": range(11, 511)}[split]
    mbpp = [row for row in read(args.mbpp) if row["task_id"] in ids]
    tasks = [row["text"] for row in mbpp]
    functions = [row["code"].replace("\r", "").replace("\t", "    ") for row in mbpp if len(row["code"]) < 300]
    if split == "train":
        library = library_functions()
        tasks = 4 * tasks + [f"Write a function for this task: {each.description}" for each in library]
        functions += [each.code for each in library if len(each.code) < 300]
    news = [row["text"] for row in rows(args.news)]
    answers = [row["response"] for row in dolly if len(row["response"]) > 200]
    stories = [row["text"] for row in rows(args.stories)]
    return Sources([row["instruction"] for row in dolly], [news, news, answers, answers, stories], tasks, functions)


def passage(random: Random, texts: list[list[str]], characters: int) -> str:
    """Whole sentences from anywhere in a text, of at least so many characters if the text has them."""
    sentences = SENTENCE_END.split(random.choice(random.choice(texts)))
    chosen = [sentences.pop(start := random.randrange(len(sentences)))]
    while sentences and sum(map(len, chosen)) < characters:
        if start < len(sentences):
            chosen.append(sentences.pop(start))
        else:
            chosen.insert(0, sentences.pop())
    return " ".join(chosen)


def prompt_of(kind: str, sources: Sources, random: Random, held_out: bool) -> str:
    def wording(options: Sequence[str]) -> str:
        return random.choice(options[-HELD_OUT_WORDINGS:] if held_out else options[:-HELD_OUT_WORDINGS])

    if kind == "question":
        return random.choice(sources.questions)
    if kind == "summary":
        return wording(SUMMARY).format(text=passage(random, sources.texts, random.randint(250, 650)))
    if kind == "rewriting":
        return wording(REWRITING).format(text=passage(random, sources.texts, random.randint(40, 250)))
    if kind == "code":
        if random.random() < 0.25:
            return wording(CODE_GIVEN).format(text=random.choice(sources.functions))
        prompt = wording(CODE_TASK).format(text=random.choice(sources.tasks))
        return prompt.replace("Python", random.choice(LANGUAGES)) if "python" not in prompt else prompt
    small, big, other = random.randint(2, 12), random.randint(13, 95), random.randint(10, 99) * random.randint(2, 10)
    if random.random() < 0.35:
        first, second = random.sample([small, big, other], 2)
        return wording(SUM).format(text=f"{first} {random.choice(OPERATORS)} {second}")
    numbers = {"small": small, "big": big, "other": other}
    return wording(PROBLEMS).format(name=random.choice(NAMES), things=random.choice(THINGS), **numbers)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("dolly", "news", "stories", "mbpp", "output"):
        parser.add_argument(f"--{name}", required=True, type=Path)
    parser.add_argument("--training-prompts", type=int, default=3584)
    parser.add_argument("--held-out-of-each-kind", type=int, default=40)
    args = parser.parse_args(argv)

    args.output.mkdir(parents=True, exist_ok=True)
    seen: set[str] = set()
    for split in ("test", "validation", "train"):
        sources, random = sources_of(args, split), Random(split)
        kinds = list(TRAINING_SHARES) * args.held_out_of_each_kind
        if split == "train":
            kinds = random.choices(list(TRAINING_SHARES), list(TRAINING_SHARES.values()), k=args.training_prompts)
        with (args.output / f"{split}.jsonl").open("w", encoding="utf-8") as file:
            for kind in kinds:
                drawn = (prompt_of(kind, sources, random, held_out=split != "train") for _ in range(1000))
                prompt = next((each for each in drawn if each not in seen), None)
                if prompt is None:
                    raise ValueError(f"The sources hold too few different prompts of the kind {kind!r}.")
                seen.add(prompt)
                print(json.dumps({"prompt": prompt, "kind": kind}), file=file)


if __name__ == "__main__":
    main()
