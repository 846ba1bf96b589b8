"""Steps of lanes with fixed shapes: the same tokens, from one graph that reads nothing from the device."""

import pytest
import torch
from parents import CAUSAL, converted, lay_out
from transformers import CompileConfig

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
