"""What drafters gain: tokens for each call of the parent, and time.

    python benchmarks/drafting.py calls --data runs/prompts/test.jsonl --output out.json bundled-drafter lookup
    python benchmarks/drafting.py time --data runs/prompts/test.jsonl --output out.json bundled-drafter lookup

The prompts are those of examples/recipes/drafter/prompts.py. The text does not depend on the drafter. So for `calls`
the parent answers once, in float32, and each drafter then goes through that answer round by round, as in a run.
For `time`, all rows take turns at each prompt. No length is forced, but an answer is cut at 160 tokens.
"""

import argparse
import functools
import itertools
import json
import statistics
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedModel, pipeline
from transformers.generation.candidate_generator import PromptLookupCandidateGenerator

from hf_klflow.cli.models import load_drafter
from hf_klflow.drafting.drafter import Drafting
from hf_klflow.drafting.noise import most_likely, racing
from hf_klflow.drafting.parent import plain_call
from hf_klflow.evaluation.timing import describe_machine, seconds
from hf_klflow.network.caches.token_cache import TokenCache, left_padded

MOST_TOKENS = 160
TOP_K = 50
BATCH = 32
TEMPERATURES = (0, 0.7)
TRANSFORMERS_LOOKUP = "prompt_lookup_num_tokens=10"


class Answer(NamedTuple):
    kind: str
    seed: int
    prompt: list[int]
    tokens: list[int]  # with the prompt
    states: Tensor


def noise(seed: int, position: int, size: int) -> Tensor:
    return torch.empty(size).exponential_(generator=torch.Generator().manual_seed(seed * 10_000 + position))


def answer(parent: PreTrainedModel, layers: list[int], rows: list[Answer], temperature: float) -> list[Answer]:
    """Draws as transformers does: among the likeliest tokens, the one with the largest p / E."""
    cache = TokenCache(plain_call(parent, layers))
    check = cache.start(*left_padded([row.prompt for row in rows], parent.device))
    states = [[each[shown]] for each, shown in zip(check.states, cache.shown, strict=True)]
    texts = [list(row.prompt) for row in rows]
    live = list(range(len(rows)))
    for _ in range(MOST_TOKENS):
        for row, logits in zip(live, check.logits[:, -1], strict=True):
            values, ids = logits.topk(TOP_K if temperature else 1)
            draws = noise(rows[row].seed, len(texts[row]), len(logits))[ids]
            texts[row].append(int(ids[(values / (temperature or 1) - draws.log()).argmax()]))
        going = [place for place, row in enumerate(live) if texts[row][-1] != parent.generation_config.eos_token_id]
        if not going:
            break
        if len(going) < len(live):
            cache.keep(going)
        live = [live[place] for place in going]
        check = cache.feed(torch.tensor([texts[row][-1:] for row in live]))
        for row, more in zip(live, check.states, strict=True):
            states[row].append(more)
    return [row._replace(tokens=texts[at], states=torch.cat(states[at])) for at, row in enumerate(rows)]


Draft = Callable[[int], Iterator[int]]  # the guesses that follow so many tokens of an answer


def our_draft(drafting: Drafting, text: Answer, temperature: float, size: int) -> Draft:
    """With a `temperature`, the drafter gets the noise with which the parent drew."""
    guesser = drafting.guesser(1)
    draws = functools.cache(lambda position: noise(text.seed, position, size))
    longest = drafting.config.max_draft_tokens
    read = 0

    def draft(length: int) -> Iterator[int]:
        nonlocal read
        guesser.read([text.states[read : length - 1]])
        read = length - 1

        def race(logits: Tensor, ids: Tensor, offset: int) -> tuple[Tensor, Tensor]:
            return racing(logits, draws(length + offset)[ids][None], temperature)

        guesses = guesser.guesses([text.tokens[:length]], race if temperature else most_likely, longest)
        return (guess.tokens[0] for guess in itertools.islice(guesses, longest))

    return draft


def transformers_draft(text: Answer) -> Draft:
    lookup = PromptLookupCandidateGenerator(num_output_tokens=10, max_length=10**6)
    return lambda length: iter(lookup.get_candidates(torch.tensor([text.tokens[:length]]))[0][0, length:].tolist())


def count_calls(text: Answer, draft: Draft, from_the_start: bool) -> int:
    """A call gives the right guesses and one token more. Only transformers guesses `from_the_start`, in the first."""
    calls = 0 if from_the_start else 1
    length = len(text.prompt) + calls
    while length < len(text.tokens):
        pairs = zip(text.tokens[length:-1], draft(length), strict=False)
        length += 1 + sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))
        calls += 1
    return calls


def tokens_per_call(answers: list[Answer], draft: Callable[[Answer], Draft]) -> dict[str, float]:
    tokens, calls = Counter[str](), Counter[str]()
    for text in answers:
        kinds = (text.kind, "all")
        tokens.update(dict.fromkeys(kinds, len(text.tokens) - len(text.prompt)))
        calls.update(dict.fromkeys(kinds, count_calls(text, draft(text), draft is transformers_draft)))
    return {kind: round(tokens[kind] / calls[kind], 3) for kind in sorted(tokens)}


def measure_calls(args: argparse.Namespace, rows: list[dict[str, str]]) -> Iterator[tuple[str, object]]:
    parent = AutoModelForCausalLM.from_pretrained(args.parent, dtype=torch.float32)
    tokenizer = AutoTokenizer.from_pretrained(args.parent)
    drafters = {Path(name).name: load_drafter(name) for name in args.drafters}
    layers = next((each.config.parent_layers for each in drafters.values() if each.layer), [])
    prompts = [
        Answer(row["kind"], seed, encode(tokenizer, row["prompt"]), [], torch.empty(0)) for seed, row in enumerate(rows)
    ]
    prompts.sort(key=lambda row: len(row.prompt))
    for temperature in TEMPERATURES:
        kept = args.folder and args.folder / f"{args.data.stem}-{len(rows)}-{layers}-{temperature}.pt"
        if kept and kept.exists():
            answers = [Answer(*each) for each in torch.load(kept)]
        else:
            batches = (prompts[at : at + BATCH] for at in range(0, len(prompts), BATCH))
            answers = [each for batch in batches for each in answer(parent, layers, batch, temperature)]
            if kept:
                torch.save([tuple(each) for each in answers], kept)
        yield f"{TRANSFORMERS_LOOKUP}, {temperature}", tokens_per_call(answers, transformers_draft)
        for name, drafter in drafters.items():
            draft = functools.partial(our_draft, drafter._for_parent(parent), size=parent.config.vocab_size)
            yield f"{name}, {temperature}", tokens_per_call(answers, functools.partial(draft, temperature=temperature))
            if temperature and drafter.layer:
                blind = functools.partial(draft, temperature=0)
                yield f"{name}, {temperature}, without the noise", tokens_per_call(answers, blind)


def as_chat(prompt: str) -> list[dict[str, str]]:
    return [{"role": "user", "content": prompt}]


def encode(tokenizer: AutoTokenizer, prompt: str) -> list[int]:
    return tokenizer.apply_chat_template(as_chat(prompt), add_generation_prompt=True)["input_ids"]


def measure_time(args: argparse.Namespace, rows: list[dict[str, str]]) -> Iterator[tuple[str, object]]:
    parent = AutoModelForCausalLM.from_pretrained(args.parent, dtype=torch.float32)
    pipe = pipeline("kl-flow-generation", model=args.parent, device="cpu")
    drafters = {Path(name).name: load_drafter(name) for name in args.drafters}
    first = next(iter(drafters))

    def generate(prompts: list[str], most: int, **options: object) -> list[dict[str, object]]:
        ids = torch.tensor([encode(pipe.tokenizer, prompts[0])])
        new = parent.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=most, **options)[
            0, ids.shape[1] :
        ]
        return [{"generated_text": pipe.tokenizer.decode(new, skip_special_tokens=True)}]

    def write(prompts: list[str], most: int, **options: object) -> list[dict[str, object]]:
        options |= {"max_new_tokens": most, "return_full_text": False, "seed": 0, "batch_size": len(prompts)}
        return [record for [record] in pipe(list(map(as_chat, prompts)), **options)]

    ways = {"pipeline": write} | {
        f"pipeline, {name}": functools.partial(write, drafter=drafter) for name, drafter in drafters.items()
    }
    alone = {
        "generate": generate,
        f"speculate, {first}": functools.partial(generate, custom_generate=drafters[first].speculate),
    }
    sampled = {f"{name}, at 0.7": functools.partial(ways[name], temperature=0.7) for name in list(ways)[:2]}
    prompts = [row["prompt"] for row in rows]
    for size, jobs in {1: alone | ways | sampled, args.batch_size: dict(list(ways.items())[:2])}.items():
        runs: dict[str, list[dict[str, object]]] = {name: [] for name in jobs}
        for job in jobs.values():
            job(["Hello"], 16)
        for at in range(0, len(prompts), size):
            for name, job in jobs.items():
                records: list[dict[str, object]] = []
                spent = seconds(lambda: records.extend(job(prompts[at : at + size], MOST_TOKENS)))  # noqa: B023
                runs[name].append({"seconds": round(spent, 3), "records": records})
        for name, each in runs.items():
            rates = [
                record["tokens_per_call"] for run in each for record in run["records"] if "tokens_per_call" in record
            ]
            print(name, size, f"{sum(run['seconds'] for run in each):.1f} s", rates and statistics.harmonic_mean(rates))
        yield f"batch {size}", runs
    yield "machine", describe_machine()


@torch.no_grad()
def main(argv: list[str] | None = None) -> None:
    parts = {"calls": measure_calls, "time": measure_time}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("drafters", nargs="+", help="for `time`, the first one also runs sampled and in batches")
    parser.add_argument("--data", type=Path, required=True, help="JSON Lines with `prompt` and `kind`")
    parser.add_argument("--output", type=Path, required=True, help="JSON, to which the results are added")
    parser.add_argument("--folder", type=Path, help="it keeps the parent's answers for the next run")
    parser.add_argument("--parent", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--prompts", type=int, help="default: 100 for `calls`, and 10 for `time`")
    parser.add_argument("--batch-size", type=int, default=10)
    args = parser.parse_args(argv)

    rows = [json.loads(line) for line in args.data.read_text(encoding="utf-8").splitlines()]
    for name, figures in parts[args.part](args, rows[: args.prompts or (100 if args.part == "calls" else 10)]):
        results = json.loads(args.output.read_text()) if args.output.exists() else {}
        results.setdefault(args.part, {})[name] = figures
        args.output.write_text(json.dumps(results, ensure_ascii=False))
        if args.part == "calls":
            print(name, figures, flush=True)


if __name__ == "__main__":
    main()
