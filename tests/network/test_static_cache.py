"""Steps of lanes with fixed shapes: the same tokens, from one graph that reads nothing from the device."""

import contextlib
import functools
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from parents import CAUSAL, converted, lay_out
from transformers import CompileConfig

from hf_klflow.network.caches import static_cache

pytestmark = pytest.mark.filterwarnings("ignore:This model was not trained on lanes", "ignore:Lanes cannot see")
IDS = torch.arange(5, 19).view(2, 7)
MASK = torch.tensor([[1] * 7, [0] * 3 + [1] * 4])
OPTIONS = {"attention_mask": MASK, "tokens_per_step": 3, "lane_tokens": 5, "max_new_tokens": 28, "top_k": 0}


@pytest.mark.parametrize("family", CAUSAL)
def test_static_cache_writes_the_same_tokens(family):
    model = lay_out(converted(family), end_token_id=9, lane_tokens=5)
    for seed in range(2):
        expected = model.generate(IDS, seed=seed, **OPTIONS)
        assert model.generate(IDS, seed=seed, cache_implementation="static", **OPTIONS).equal(expected)


@pytest.mark.parametrize("family", ["gpt2", "llama"])
def test_all_steps_of_all_calls_are_one_graph(family):
    """`fullgraph` fails on any read from the device, since that would break the graph."""
    model, graphs, calls = converted(family, num_hidden_layers=1), [], []

    def backend(graph, inputs):
        graphs.append(graph)
        return lambda *args: (calls.append(None), graph(*args))[1]

    options = {**OPTIONS, "max_new_tokens": 30}
    static = {"cache_implementation": "static", "compile_config": CompileConfig(True, backend=backend, mode=None)}
    for seed, ids in enumerate([IDS, IDS + 20]):
        assert model.generate(ids, seed=seed, **static, **options).equal(model.generate(ids, seed=seed, **options))
    assert len(graphs) == 1 and len(calls) == 2 * 2 * 4  # calls, blocks, and steps after a block's first
    assert not [node for node in graphs[0].graph.nodes if node.target in ("item", "tolist", "nonzero")]


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")], ids=["inference", "autocast"])
def test_buffers_of_a_call_in_another_mode_do_not_break_the_next(mode):
    model, options = converted(), {**OPTIONS, "max_new_tokens": 8, "seed": 0}
    for context in (mode, contextlib.nullcontext, mode):
        with context():
            assert model.generate(IDS, cache_implementation="static", **options).equal(model.generate(IDS, **options))


def in_a_thread(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def test_shapes_past_pytorchs_limit_are_compiled_too_and_in_any_thread(monkeypatch):
    model, graphs = converted(num_hidden_layers=1), []
    monkeypatch.setattr(static_cache, "_step", lambda backbone, parent, cache, keys, inputs: inputs.embeddings + 1)
    config = CompileConfig(backend=lambda graph, inputs: (graphs.append(graph), graph)[1], mode=None)
    options = {"tokens_per_step": 2, "max_new_tokens": 4, "cache_implementation": "static", "compile_config": config}
    limit = torch._dynamo.config.recompile_limit
    for rows in range(1, limit + 3):
        write = functools.partial(model.generate, IDS[:1].repeat(rows, 1), **options)
        in_a_thread(write) if rows > limit + 1 else write()
    assert len(graphs) == limit + 2 and torch._dynamo.config.recompile_limit == limit


def test_only_the_main_thread_uses_cuda_graphs(monkeypatch):
    modes = []
    monkeypatch.setattr(torch, "compile", lambda step, mode, **options: (modes.append(mode), step)[1])
    options = {"tokens_per_step": 2, "max_new_tokens": 4, "cache_implementation": "static"}
    write = functools.partial(converted().generate, IDS, compile_config=CompileConfig(), **options)
    write(), in_a_thread(write)
    assert modes == ["reduce-overhead", "default"]


def test_compiled_model_has_its_graphs_in_another_thread_and_no_cuda_graphs(monkeypatch):
    monkeypatch.setattr(torch._dynamo.config, "recompile_limit", 8)
    model = converted()
    with pytest.warns(UserWarning, match="without CUDA graphs"):
        model.compile(mode="reduce-overhead", disable=True)
    with torch.compiler.set_stance("force_eager"):
        assert in_a_thread(lambda: (model(IDS), torch._dynamo.config.recompile_limit)[1]) > 8


@pytest.mark.parametrize(
    ("family", "options", "reason"),
    [
        ("bert", {}, "only a causal parent"),
        ("llama", {"sampler": "jump"}, "lanes"),
        ("llama", {"use_cache": False}, "use"),
    ],
)
def test_static_cache_that_cannot_apply_says_why(family, options, reason):
    with pytest.raises(ValueError, match=f"cannot apply: .*{reason}"):
        converted(family).generate(IDS, cache_implementation="static", max_new_tokens=4, **options)
