"""What is measured of a trained model in each comparison."""

import math
from typing import Any

from methods import Method, Settings

from hf_klflow.common.processes import map_across_processes
from hf_klflow.evaluation.generation import score_generation
from hf_klflow.evaluation.infilling import score_programs
from hf_klflow.evaluation.likelihood import score_likelihood
from hf_klflow.evaluation.mbpp import fill_problems, make_problem
from hf_klflow.evaluation.sampling import Input, generate, sample_length
from hf_klflow.evaluation.seq2seq import score_seq2seq

STEPS = (4, 8, 16, 32, 64)
TRIES = 3
HIDDEN = (0.1, 0.3, 0.5, 0.7, 0.9)
SAMPLERS = [
    {"sampler": "basic"},
    {"sampler": "ancestral"},
    *({"sampler": name, "top_k": top_k} for name in ("sampling", "hybrid") for top_k in (1, 0)),
]


def _settings(pipe: Any, way: Settings) -> Settings:
    """The corrector is no setting of KL-Flow's, so it goes to the method."""
    pipe.model.method.corrector = way.get("corrector", 0.0)
    return {name: value for name, value in way.items() if name != "corrector"}


def free_text(pipe: Any, way: Settings, scorer: Any, samples: int) -> dict[str, Any]:
    """All samples fill the canvas, because entropy grows with length."""
    lengths = dict.fromkeys(("min_new_tokens", "max_new_tokens"), sample_length(pipe))
    texts = generate(pipe, [Input("")] * samples, 0, batch_size=32, **lengths, **_settings(pipe, way))
    return {**way, **score_generation([text for [text] in texts], scorer, pipe.tokenizer)}


def search_temperature(pipe: Any, way: Settings, entropy: float, scorer: Any, samples: int) -> list[dict[str, Any]]:
    """A few temperatures, each chosen to land just across `entropy` from the last. Every method gets as many."""
    points, temperature, slope = [], 1.0, 0.6  # nats of entropy for each unit of log temperature
    for _ in range(TRIES):
        points.append(free_text(pipe, {**way, "temperature": temperature}, scorer, samples))
        (t_0, h_0), (t_1, h_1) = ((math.log(p["temperature"]), p["entropy"]) for p in (points * 2)[-2:])
        slope = max(0.15, (h_1 - h_0) / (t_1 - t_0)) if t_1 != t_0 else slope
        miss = entropy - h_1
        temperature = round(math.exp(t_1 + max(-0.7, min(0.7, (miss + math.copysign(0.03, miss)) / slope))), 3)
    return points


def likelihood(pipe: Any, texts: list[str], draws: int) -> dict[str, Any]:
    return score_likelihood(texts, pipe, num_draws=draws, batch_size=32, share=map_across_processes)


def frontier(pipe: Any, method: Method, steps: int, entropy: float, scorer: Any, samples: int) -> list[dict[str, Any]]:
    ways = [{**way, "num_inference_steps": steps} for way in method.ways(pipe.model.config)]
    return [point for way in ways for point in search_temperature(pipe, way, entropy, scorer, samples)]


def answer_ways(name: str) -> list[Settings]:
    if name == "klflow":
        return [{"sampler": name, "top_k": 1, "temperature": 1.0} for name in ("hybrid", "sampling")]
    if name == "autoregressive":
        return [{"top_k": 0, "temperature": 0.7}, {"top_k": 1}]
    return [{"top_k": 1, "corrector": rate} for rate in (0.0, 4.0)]


def answers(pipe: Any, way: Settings, prompts: list[str], references: list[str]) -> dict[str, Any]:
    written = generate(pipe, [Input(prompt) for prompt in prompts], 0, batch_size=32, **_settings(pipe, way))
    return {**way, **score_seq2seq(written, references)}


def infilling(pipe: Any, way: Settings | None, rows: list[Any], share: float, samples: int) -> dict[str, Any]:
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
