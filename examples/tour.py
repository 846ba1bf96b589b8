"""What `make demo` prints: each thing that the library does, with its time.

python examples/tour.py
"""

import contextlib
import time
from collections.abc import Iterator

import httpx
from huggingface_hub import constants, get_hf_file_metadata, hf_hub_url, try_to_load_from_cache
from transformers import Pipeline, pipeline
from transformers.utils import logging

import hf_klflow

MASKED_PARENT = "answerdotai/ModernBERT-base"
CHAT_PARENT = "HuggingFaceTB/SmolLM2-135M-Instruct"
PROSE = "She poured the coffee into <mask> and sat down."
STORY_GAP = "Tom lost his <mask>. He was sad."
CODE = """def unique(items):
    seen = []
    for item in items:
        if item not in seen:
            seen.append(<mask>)
    return seen"""
QUESTION = "Write a Python function that checks whether a number is even."
OPENING = "One day, a little fox found a shiny key."
STORY_TOKENS = 80


def can_be_had(name: str) -> bool:
    """Without a network, this turns the Hub off, so that loading a cached model does not wait for retries."""
    try:
        return bool(get_hf_file_metadata(hf_hub_url(name, "model.safetensors"), timeout=5))
    except (OSError, httpx.HTTPError):
        is_cached = isinstance(try_to_load_from_cache(name, "model.safetensors"), str)
        constants.HF_HUB_OFFLINE |= is_cached
        return is_cached


@contextlib.contextmanager
def timed(title: str) -> Iterator[None]:
    print(f"\n== {title}", flush=True)
    start = time.perf_counter()
    yield
    print(f"({time.perf_counter() - start:.1f} s)", flush=True)


def load(model: str, warm_up: object, **options: object) -> Pipeline:
    """The first call packs the weights, so it is not timed."""
    pipe = pipeline("kl-flow-generation", model=model)
    pipe(warm_up, max_new_tokens=4, **options)
    return pipe


def gap_in_prose(pipe: Pipeline, text: str) -> None:
    with timed("A gap in prose, with alternatives and their scores"):
        print(text)
        for each in pipe(text, top_fills=5)[0]["alternatives"][0]:
            print(f"{each['score']:8.2f}  {each['fill']!r}")


def gaps() -> None:
    pipe = load(hf_klflow.BUNDLED_INFILL_MODEL, PROSE)
    gap_in_prose(pipe, PROSE)
    with timed("A gap in code"):
        print(CODE.replace("<mask>", f"⟦{pipe(CODE)[0]['fills'][0]}⟧"))


def chat() -> None:
    messages = [{"role": "user", "content": QUESTION}]
    pipe = load(CHAT_PARENT, messages, drafter=hf_klflow.BUNDLED_DRAFTER)
    options = {"max_new_tokens": 120, "return_full_text": False}
    with timed(f"SmolLM2 by itself: {QUESTION}"):
        [plain] = pipe(messages, **options)
        print(plain["generated_text"])
    with timed("The same with the bundled drafter"):
        [drafted] = pipe(messages, drafter=hf_klflow.BUNDLED_DRAFTER, **options)
        is_same = drafted["generated_text"] == plain["generated_text"]
        print("The very same text" if is_same else drafted["generated_text"])
        print(f"at {drafted['tokens_per_call']:.1f} tokens for each call of the model")


def main() -> None:
    logging.disable_progress_bar()
    stories = load(hf_klflow.BUNDLED_FLOW_MODEL, OPENING)
    left_out = []
    print("The first run downloads ModernBERT (600 MB) and SmolLM2 (270 MB). The times leave loading out.", flush=True)
    if can_be_had(MASKED_PARENT):
        gaps()
    else:
        gap_in_prose(stories, STORY_GAP)
        left_out.append(f"the gap in code, which needs {MASKED_PARENT}. The tiny story model filled the gap in prose")
    if can_be_had(CHAT_PARENT):
        chat()
    else:
        left_out.append(f"the chat answer with and without the drafter, which needs {CHAT_PARENT}")
    for rate in (1, 4):
        with timed(f"The paper's flow on a tiny story model, at {rate} token{'s' * (rate > 1)} a step"):
            print(stories(OPENING, seed=0, tokens_per_step=rate, max_new_tokens=STORY_TOKENS)[0]["generated_text"])
    for what in left_out:
        print(f"\nLeft out, since the model could not be downloaded: {what}.")


if __name__ == "__main__":
    main()
