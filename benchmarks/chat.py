"""Time against quality: `bundled-chat` in lanes, beside its parent in transformers, the pipeline and other engines.

    python benchmarks/chat.py --data DOLLY --folder runs/chat-engines --output out.json --plot chat.png

All answer the same validation prompts, one at a time, and take turns at each, since a machine's speed drifts. Speed
counts the tokens of the text, so no filler. GPT-2 scores the first tokens of each answer, given its question.
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from peers import Sampling, ctranslate2_engines, llama_engines
from transformers import AutoModelForCausalLM, PreTrainedModel, PreTrainedTokenizerBase, pipeline, set_seed

from hf_klflow import KLFlowPipeline
from hf_klflow.cli.models import locate
from hf_klflow.data import load_data
from hf_klflow.evaluation.continuations import ContinuationScorer
from hf_klflow.evaluation.figures import Figures, ratio
from hf_klflow.evaluation.timing import counting_calls, describe_machine

SAMPLING = Sampling(temperature=0.4, top_k=10, repetition_penalty=1.05, max_new_tokens=120)  # as the adapter's
SCORED = 96  # tokens
Writer = Callable[[str], str]


def left_to_right(answer: Callable[[list[int], Sampling], str], tokenizer: PreTrainedTokenizerBase) -> Writer:
    def write(question: str) -> str:
        chat = [{"role": "user", "content": question}]
        return answer(tokenizer.apply_chat_template(chat, add_generation_prompt=True)["input_ids"], SAMPLING)

    return write


def in_transformers(parent: PreTrainedModel, tokenizer: PreTrainedTokenizerBase) -> Writer:
    def answer(ids: list[int], sampling: Sampling) -> str:
        given = torch.tensor([ids])
        written = parent.generate(given, attention_mask=torch.ones_like(given), do_sample=True, **sampling._asdict())
        return tokenizer.decode(written[0, len(ids) :], skip_special_tokens=True)

    return left_to_right(answer, tokenizer)


def on_the_fast_path(name: str) -> Writer:
    settings = {"return_full_text": False, "tokens_per_step": 1, "do_sample": True, **SAMPLING._asdict()}
    pipe = pipeline("kl-flow-generation", model=name, device="cpu", dtype=torch.float32, **settings)
    return lambda question: pipe([{"role": "user", "content": question}])[0]["generated_text"]


def in_lanes(pipe: KLFlowPipeline) -> Writer:
    return lambda question: pipe(question, return_full_text=False)[0]["generated_text"]


def measure(writers: dict[str, Writer], pipe: KLFlowPipeline, questions: list[str], scorer: str) -> dict[str, Figures]:
    for write in writers.values():
        write("Say hi.")
    runs: dict[str, list[tuple[str, float, int]]] = {name: [] for name in writers}
    set_seed(0)
    for question in questions:
        for name, write in writers.items():
            with counting_calls(pipe.model.backbone) as calls:
                start = time.perf_counter()
                text = write(question)
                runs[name].append((text, time.perf_counter() - start, len(calls)))
    score = ContinuationScorer(scorer, SCORED)
    rows = {}
    for name, run in runs.items():
        texts, seconds, calls = map(list, zip(*run, strict=True))
        tokens = [len(pipe.tokenizer.encode(text)) for text in texts]
        rows[name] = score([question + "\n" for question in questions], texts)
        rows[name] |= ratio("tokens_a_second", tokens, seconds)
        rows[name] |= ratio("tokens_a_call", tokens, calls) if any(calls) else {}
        rows[name] |= {"tokens": tokens, "seconds": seconds, "calls": calls, "texts": texts}
    return rows


def draw(rows: dict[str, Figures], path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, row in rows.items():
        style = "o" if "tokens_a_call" in row else "s"
        axes.errorbar(100 / row["tokens_a_second"], row["perplexity"], row["perplexity_se"], fmt=style, label=name)
    axes.set(xlabel="seconds for 100 tokens of text", ylabel="perplexity under GPT-2", xlim=(0, None), ylim=(0, None))
    axes.legend(loc="lower center", fontsize="small")
    figure.savefig(path, dpi=130)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True, help="pairs, with a validation split")
    parser.add_argument("--folder", required=True, type=Path, help="it keeps the other engines' copies of the weights")
    parser.add_argument("--model", default="bundled-chat")
    parser.add_argument("--scorer", default="openai-community/gpt2")
    parser.add_argument("--samples", type=int, default=24)
    parser.add_argument("--output", type=Path)
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args(argv)
    args.folder.mkdir(parents=True, exist_ok=True)

    questions = list(load_data(args.data)["validation"]["prompt"][: args.samples])
    pipe = pipeline("kl-flow-generation", model=locate(args.model), device="cpu")
    name = pipe.model.config.parent["name"]
    parent = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    with torch.no_grad():
        peers = ctranslate2_engines(name, pipe.tokenizer, args.folder)
        peers |= llama_engines(parent, pipe.tokenizer, args.folder)
        writers = {"transformers": in_transformers(parent, pipe.tokenizer)}
        writers |= {label: left_to_right(engine.answer, pipe.tokenizer) for label, engine in peers.items()}
        writers |= {"the parent on the fast path": on_the_fast_path(name), f"{args.model}, in lanes": in_lanes(pipe)}
        rows = measure(writers, pipe, questions, args.scorer)
    for label, row in rows.items():
        print(label, *(f"{key} {value:.3f}" for key, value in row.items() if isinstance(value, float)), sep=" | ")
    if args.output:
        builds = {label: engine.build for label, engine in peers.items()}
        results = {"machine": describe_machine(), "builds": builds, "questions": questions, "rows": rows}
        args.output.write_text(json.dumps(results, ensure_ascii=False))
    if args.plot:
        draw(rows, args.plot)


if __name__ == "__main__":
    main()
