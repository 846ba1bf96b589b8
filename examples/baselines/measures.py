"""What is measured of a trained model in each comparison."""

import math
from collections.abc import Mapping
from functools import cached_property

from methods import Method, Settings
from transformers import PreTrainedTokenizerBase

from hf_klflow import KLFlowPipeline
from hf_klflow.common.processes import map_across_processes
from hf_klflow.evaluation.continuations import ContinuationScorer, split_story
from hf_klflow.evaluation.figures import Figures
from hf_klflow.evaluation.generating import Input, generate
from hf_klflow.evaluation.infilling import score_programs
from hf_klflow.evaluation.likelihood import score_likelihood
from hf_klflow.evaluation.mbpp import fill_problems, make_problem
from hf_klflow.evaluation.seq2seq import score_seq2seq
from hf_klflow.evaluation.timing import counting_calls

COUNTED_ANSWERS = 128
TAUGHT_WAYS = [
    {"sampler": "confident", "confidence_threshold": 0.9},
    {"sampler": "confident", "tokens_per_step": 4},
    {"sampler": "confident", "tokens_per_step": 4, "guidance_scale": 1.5},
]
FLOW_WAYS = [
    {"sampler": "jump", "num_inference_steps": 4, "temperature": 0.3},
    {"sampler": "sampling", "num_inference_steps": 4},
]
TRIES = 3
HIDDEN = (0.1, 0.3, 0.5, 0.7, 0.9)
SAMPLERS = [
    {"sampler": "basic"},
    {"sampler": "ancestral"},
    *({"sampler": name, "top_k": top_k} for name in ("sampling", "hybrid") for top_k in (1, 0)),
]


def _settings(pipe: KLFlowPipeline, way: Settings) -> Settings:
    """Masked diffusion's own settings are none of KL-Flow's, so they go to the method."""
    pipe.model.method.corrector = way.get("corrector", 0.0)
    pipe.model.method.surest_first = way.get("surest_first", False)
    return {name: value for name, value in way.items() if name not in ("corrector", "surest_first")}


class Openings:
    """A quarter of the canvas comes from the middle of a real story, and the model writes the rest."""

    def __init__(self, stories: list[str], tokenizer: PreTrainedTokenizerBase, length: int, scorer: str) -> None:
        self.new, self.scorer_name = length - length // 4, scorer
        pairs = [split_story(story, tokenizer, length // 4 - 1, words=True) for story in stories]
        self.openings, self.real = zip(*pairs, strict=True)

    @cached_property
    def scorer(self) -> ContinuationScorer:
        """Entropy grows with length, so all texts are cut to one that they reach in the scorer's longer tokens."""
        return ContinuationScorer(self.scorer_name, 5 * self.new // 6)

    def real_text(self) -> Figures:
        return self.scorer(self.openings, self.real)

    def write(self, pipe: KLFlowPipeline, way: Settings, seed: int = 0, batch_size: int = 32) -> list[str]:
        settings = _settings(pipe, way) | dict.fromkeys(("min_new_tokens", "max_new_tokens"), self.new)
        written = generate(pipe, list(map(Input, self.openings)), seed, batch_size=batch_size, **settings)
        return [text for [text] in written]

    def continued(self, pipe: KLFlowPipeline, way: Settings) -> Figures:
        """Lanes take more calls for some texts than for others, so each is written by itself."""
        size = 1 if pipe.model.generation_config.sampler == "lanes" else 32
        with counting_calls(pipe.model.backbone) as calls:
            texts = self.write(pipe, way, batch_size=size)
        tokens_a_call = self.new * math.ceil(len(texts) / size) / len(calls)
        return {**way, **self.scorer(self.openings, texts), "tokens_a_call": tokens_a_call, "first_text": texts[0]}


def next_temperature(points: list[Figures], entropy: float, overshoot: float) -> float:
    """The one that should land `overshoot` nats across `entropy` from the last point."""
    (t_0, h_0), (t_1, h_1) = ((math.log(p["temperature"]), p["entropy"]) for p in (points * 2)[-2:])
    slope = max(0.15, (h_1 - h_0) / (t_1 - t_0)) if t_1 != t_0 else 0.6  # nats for each unit of log temperature
    miss = entropy - h_1
    return round(math.exp(t_1 + max(-0.7, min(0.7, (miss + math.copysign(overshoot, miss)) / slope))), 3)


def search_temperature(pipe: KLFlowPipeline, way: Settings, entropy: float, openings: Openings) -> list[Figures]:
    """A few temperatures, each chosen to land just across `entropy` from the last. Every method gets as many."""
    points, temperature = [], 1.0
    for _ in range(TRIES):
        points.append(openings.continued(pipe, {**way, "temperature": temperature}))
        temperature = next_temperature(points, entropy, overshoot=0.03)
    return points


def likelihood(pipe: KLFlowPipeline, texts: list[str], draws: int) -> Figures:
    return score_likelihood(texts, pipe, num_draws=draws, batch_size=32, share=map_across_processes)


def frontier(pipe: KLFlowPipeline, method: Method, rate: int, entropy: float, openings: Openings) -> list[Figures]:
    ways = [{**way, "tokens_per_step": rate} for way in method.ways(pipe.model.config)]
    return [point for way in ways for point in search_temperature(pipe, way, entropy, openings)]


def answer_ways(name: str) -> list[Settings]:
    if name == "klflow":
        return [{"sampler": name, "top_k": 1, "temperature": 1.0} for name in ("hybrid", "sampling")]
    if name == "lanes":
        return [{"tokens_per_step": lanes, "top_k": 1} for lanes in (1, 2, 4, 8)]
    if name == "autoregressive":
        return [{"top_k": 0, "temperature": 0.7}, {"top_k": 1}]
    return [{"top_k": 1, "corrector": rate} for rate in (0.0, 4.0)]


def answers(pipe: KLFlowPipeline, way: Settings, prompts: list[str], references: list[str]) -> Figures:
    written = generate(pipe, list(map(Input, prompts)), 0, batch_size=32, **_settings(pipe, way))
    figures = {**way, **score_seq2seq(written, references)}
    if way.keys() & {"tokens_per_step", "num_inference_steps", "confidence_threshold"}:
        with counting_calls(pipe.model.backbone) as calls:  # in a batch, the longest answer would decide the calls
            alone = generate(pipe, list(map(Input, prompts[:COUNTED_ANSWERS])), 0, batch_size=1, **way)
        tokens = sum(len(pipe.tokenizer.encode(text, add_special_tokens=False)) for [text] in alone)
        figures["tokens_a_call"] = tokens / len(calls)
    return figures


def infilling(
    pipe: KLFlowPipeline | None, way: Settings | None, rows: list[Mapping[str, object]], share: float, samples: int
) -> Figures:
    """Without a way of sampling, every gap is filled with `pass`."""
    problems = [make_problem(row, share, 0) for row in rows]
    programs, counts = [problem.filled_with_pass() for problem in problems], {}
    if way is not None:
        programs, counts = fill_problems(pipe, problems, 0, num_return_sequences=samples, **_settings(pipe, way))
    tests = [problem.tests for problem in problems]
    return {
        "hidden": share,
        **score_programs(programs, tests, allow_code_execution=True, share=map_across_processes),
        **counts,
    }
