"""Every tuned path beside its plain twin: dense tensors and ordinary autograd, as the method is written down."""

import weakref

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from kit import busy_model, tiny_model
from parents import converted
from torch.nn.attention.flex_attention import create_mask
from transformers import LlamaConfig

from hf_klflow.flow.noise import derive_seed, exponential_rows, fork, token_codes, uniform
from hf_klflow.model.configuration_klflow import flow_settings_of
from hf_klflow.network.cpu import linear
from hf_klflow.network.parents import masks
from hf_klflow.network.transformer import attend, rms_norm
from hf_klflow.network.vocabulary import head, states, tiles
from hf_klflow.network.vocabulary.kernels import bucket_winners
from hf_klflow.network.vocabulary.tiles import SoftEmbedding
from hf_klflow.text.canvas import TEXT, Canvas, collate

CODES = token_codes(300, torch.device("cpu"))
OURS = {"self_conditioning": True, "blank_share": 0.4}
variants = pytest.mark.parametrize("changes", [{}, {"denoiser": "direct"}, OURS], ids=str)


@pytest.fixture(params=["one tile", "many tiles and blocks"])
def chunking(request, monkeypatch):
    if request.param != "one tile":
        monkeypatch.setattr(tiles, "CPU_TILE_PER_THREAD", 2 * 300)
        monkeypatch.setattr(tiles, "CPU_CHUNK", 5 * 300)
        monkeypatch.setattr(states, "KEPT_SCORES", 0)


def plain_logits(model, ids, is_open, log_z, level, previous, shown=1):
    table, time = model.embed_tokens.weight, flow_settings_of(model.config).path.time(level)
    if model.config.denoiser == "posterior":
        offset = shown * (1 - torch.exp(-level[:, None, None])) * log_z.exp() + model.log_unigram
        w = offset.softmax(-1)
        x = w @ table + (1 - w.amax(-1, keepdim=True)) * model.unknown_proj.weight[:, 0]
        x = torch.where(is_open[..., None], x, table[ids])
    else:
        offset, x_t = 0, ((1 - time[:, None, None]) * log_z).softmax(-1)
        x = rms_norm(torch.where(is_open[..., None], x_t @ table, table[ids]))
    if model.config.self_conditioning:
        x = x + is_open[..., None] * model.previous_proj((previous @ table).detach())
    return model.lm_head(model.backbone(x, None, time)) + offset


def noise_for(seeds, is_open):
    keys = fork(seeds[:, None], is_open.cumsum(-1))
    return exponential_rows(keys.flatten(), CODES).view(*is_open.shape, -1)


def plain_loss(model, ids, labels, seeds):
    is_open = labels != -100
    level = uniform(fork(seeds, 0)) * flow_settings_of(model.config).path.level(
        torch.tensor(flow_settings_of(model.config).last_time)
    )
    log_z = noise_for(fork(seeds, 1), is_open).log() + level[:, None, None] * F.one_hot(ids, 300)
    shown = uniform(fork(fork(seeds, 3)[:, None], is_open.cumsum(-1)))[..., None] > model.config.blank_share
    first = plain_logits(model, ids, is_open, log_z, level, torch.zeros_like(log_z), shown).softmax(-1)
    previous = first * (uniform(fork(seeds, 2)) <= 0.5)[:, None, None]
    return F.cross_entropy(plain_logits(model, ids, is_open, log_z, level, previous, shown).mT, labels)


def value_and_gradients(model, loss):
    names, parameters = zip(*((n, p) for n, p in model.named_parameters() if "roles" not in n), strict=True)
    return {"loss": loss, **dict(zip(names, torch.autograd.grad(3 * loss, parameters), strict=True))}


def batch():
    ids = torch.randint(300, (6, 7))
    return ids, ids.masked_fill(torch.rand(6, 7) < 0.3, -100), torch.arange(6)


@variants
def test_fused_loss_and_its_gradients_match_the_plain_ones(changes, chunking):
    model, (ids, labels, seeds) = busy_model(max_flow_time=0.25, **changes), batch()
    ours = value_and_gradients(model, model(ids, labels=labels, noise_seed=seeds).loss)
    torch.testing.assert_close(
        ours, value_and_gradients(model, plain_loss(model, ids, labels, seeds)), atol=2e-5, rtol=1e-3
    )


@pytest.mark.parametrize("top_k", [None, 8])
def test_bf16_gradients_point_the_same_way(top_k, chunking):
    model, (ids, labels, seeds) = busy_model(max_flow_time=0.25, self_conditioning=True, input_top_k=top_k), batch()
    exact = value_and_gradients(model, model(ids, labels=labels, noise_seed=seeds).loss)
    with torch.autocast("cpu"):
        loss = model(ids, labels=labels, noise_seed=seeds).loss
    for name, ours in value_and_gradients(model, loss).items():
        assert (ours - exact[name]).norm() < 0.2 * exact[name].norm(), name


@variants
def test_generation_matches_the_plain_loop(changes, chunking):
    model, prompt, steps = busy_model(max_flow_time=0.25, **changes), torch.tensor([[5, 6, 7]]), 6
    ids, is_open = F.pad(prompt, (0, 12)), torch.arange(15)[None] >= 3
    seeds, path = torch.tensor([derive_seed(derive_seed(9, 0, 0), 0)]), flow_settings_of(model.config).path
    levels = torch.arange(steps + 1) / steps * path.level(torch.tensor(0.25))
    log_z, probs = noise_for(seeds, is_open).log(), torch.zeros(1, 15, 300)
    for step in range(steps):
        probs = plain_logits(model, ids, is_open, log_z, levels[step, None], probs).softmax(-1)
        if path.time(levels[step]) < 0.12:
            log_z = log_z + (levels[step + 1] - levels[step]) * probs
        else:
            keys = fork(fork(fork(seeds[:, None], is_open.cumsum(-1)), step), 1)
            log_z = exponential_rows(keys[0], CODES).log() + levels[step + 1] * F.one_hot(probs.argmax(-1), 300)
    ours = model.generate(prompt, max_new_tokens=12, num_inference_steps=steps, switch_time=0.12, seed=9)
    assert ours[:, 3:].equal(probs.argmax(-1)[:, 3:])


@given(st.integers(1, 40), st.integers(0, 400))
def test_bucket_winners_are_the_largest_of_their_residue_classes(buckets, more):
    weights = (3 * torch.randn(4, buckets + more)).softmax(-1)
    tokens = bucket_winners(weights, buckets)
    assert (tokens % buckets).equal(torch.arange(buckets).expand(4, -1))
    expected = torch.stack([weights[:, bucket::buckets].amax(-1) for bucket in range(buckets)], 1)
    torch.testing.assert_close(weights.gather(-1, tokens), expected, rtol=1e-4, atol=0)


def test_sparse_product_is_the_dense_one_with_the_tail_spread_as_the_unigram(chunking):
    table, unigram = torch.randn(300, 8, requires_grad=True), torch.randn(300).softmax(0)
    weights = torch.cat([(3 * torch.randn(10, 300)).softmax(-1), unigram[None], torch.eye(300)[7:8]])
    kept = torch.zeros_like(weights).scatter_(-1, bucket_winners(weights, 16), 1)
    tail = (1 - kept) * unigram
    spread = kept * weights + tail / tail.sum(-1, keepdim=True) * ((1 - kept) * weights).sum(-1, keepdim=True)
    ours, peak = SoftEmbedding(table, unigram, 16, lambda kernel: kernel)(lambda tile: weights[tile], len(weights))
    upstream = torch.randn(12, 8)
    torch.testing.assert_close((ours, peak), (spread @ table, weights.amax(-1)))
    torch.testing.assert_close(torch.autograd.grad(ours, table, upstream)[0], spread.T @ upstream)
    torch.testing.assert_close(ours[-2:], weights[-2:] @ table)  # exact on pure noise and on a settled token


def test_input_top_k_is_the_switch_of_the_approximation():
    ids, labels, seeds = batch()
    off, unused, on = (busy_model(input_top_k=k)(ids, labels=labels, noise_seed=seeds).loss for k in (None, 256, 8))
    assert off == unused != on


@pytest.mark.parametrize("top_k", [1, 0])
def test_skipping_settled_positions_saves_work_and_changes_no_token(top_k, monkeypatch):
    model, rows, texts = busy_model(self_conditioning=True, max_flow_time=None), [], []
    monkeypatch.setattr(head, "linear", lambda x, weight: rows[-1].append(len(x)) or F.linear(x, weight))
    for margin in (None, 30):
        rows.append([])
        options = {"num_inference_steps": 16, "num_return_sequences": 8, "max_flow_time": 0.7, "time_schedule": "time"}
        texts.append(model.generate(settled_margin=margin, top_k=top_k, seed=0, **options))
    assert texts[0].equal(texts[1])
    assert sum(rows[0]) == 16 * 8 * 32 > 1.5 * sum(rows[1])


@pytest.mark.skipif(not linear._ONEDNN_IS_FASTER, reason="oneDNN is chosen only on some AMD processors")
def test_onednn_products_give_the_logits_of_the_plain_ones():
    model, ids = tiny_model(hidden_size=512, num_hidden_layers=1), torch.randint(300, (2, 9))
    with torch.no_grad(), torch.profiler.profile() as profile:
        ours, text = model(ids).logits, model.generate(ids, num_inference_steps=3, seed=0)
    assert any("mkldnn" in event.key for event in profile.key_averages())
    torch.testing.assert_close(ours, model(ids).logits)
    with torch.backends.mkldnn.flags(enabled=False, allow_tf32=None):
        assert model.generate(ids, num_inference_steps=3, seed=0).equal(text)


def test_bf16_attention_on_the_cpu_matches_sdpa():
    inputs, mask = torch.randn(3, 2, 2, 9, 8).mul(0.5).requires_grad_(), (torch.arange(9) < 6)[None, None, None]
    ours, exact = attend(*inputs.bfloat16(), mask).float(), F.scaled_dot_product_attention(*inputs, mask, scale=1.0)
    grads = [torch.autograd.grad(output.square().sum(), inputs)[0] for output in (ours, exact)]
    torch.testing.assert_close((ours, grads[0]), (exact, grads[1]), atol=0.02, rtol=0.03)


@pytest.mark.parametrize("top_k", [None, 8])
def test_backward_keeps_nothing_the_size_of_the_logits(top_k, monkeypatch):
    monkeypatch.setattr(tiles, "CPU_CHUNK", 16 * 300)
    model, ids, sizes = busy_model(hidden_size=4, input_top_k=top_k), torch.randint(300, (8, 16)), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.numel() * (300 in t.shape)) or t, lambda t: t
    ):
        model(ids, labels=ids)
    assert 0 < sum(sizes) < 0.1 * ids.numel() * 300


@pytest.mark.parametrize("way", ["adaln", "token", "add"])
def test_backbone_compiles_as_one_graph(way):
    backbone, inputs = (
        busy_model(time_conditioning=way).backbone,
        (torch.randn(2, 5, 32), torch.rand(2, 5) < 2, torch.rand(2)),
    )
    torch.testing.assert_close(torch.compile(backbone, fullgraph=True, backend="eager")(*inputs), backbone(*inputs))


@pytest.mark.parametrize("in_place", [True, False])
def test_compiled_model_gives_the_same_loss_gradients_and_text(in_place):
    model, (ids, labels, seeds), graphs = busy_model(self_conditioning=True, input_top_k=8), batch(), []

    def results(model):
        text = model.generate(max_new_tokens=6, num_inference_steps=3, seed=0)
        return text, list(value_and_gradients(model, model(ids, labels=labels, noise_seed=seeds).loss).values())

    def backend(graph, _):
        graphs.append(graph.code)
        return graph.forward

    expected = results(model)
    torch.compiler.reset()
    compiled = model.compile(backend=backend) or model if in_place else torch.compile(model, backend=backend)
    torch.testing.assert_close(results(compiled), expected)
    assert any("scaled_dot_product_attention" in code for code in graphs)
    assert any("expm1" in code for code in graphs) == in_place


def in_lanes(given):
    canvas = Canvas().give(range(3, 3 + given), TEXT).open([5, 6, 0, 0, 0, 0], TEXT).open([7, 8, 9, 0, 0, 0], TEXT)
    return canvas.as_lanes(0).learn_context(1).features()


def test_conversion_step_keeps_nothing_the_size_of_the_logits(monkeypatch):
    monkeypatch.setattr(tiles, "CPU_CHUNK", 16 * 300)
    flow = Canvas().give(range(3, 23), TEXT).open(range(30, 62), TEXT).learn_context(1).features()
    model, inputs, sizes = converted(), collate([in_lanes(40), flow] * 16), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.numel() * (300 in t.shape)) or t, lambda t: t
    ):
        model(**inputs)
    assert 0 < sum(sizes) < 0.1 * inputs["input_ids"].numel() * 300


def test_causal_parent_sees_few_lengths_on_an_accelerator_and_gives_the_same_loss(monkeypatch):
    model, lengths = converted(), set()
    batches = [collate([in_lanes(given), in_lanes(2)], 16) for given in range(2, 48)]
    expected = [model(**inputs).token_losses for inputs in batches]
    monkeypatch.setattr("hf_klflow.network.parents.converted.CPU_MULTIPLE", 16)
    model.backbone.register_forward_pre_hook(lambda _, inputs: lengths.add(inputs[0].shape[1]))
    torch.testing.assert_close([model(**inputs).token_losses for inputs in batches], expected)
    assert lengths == {16, 32, 48, 64}


def test_flex_attention_gets_the_same_mask_in_blocks():
    places, times = torch.tensor([[0, 1, 2, 5, 3, 6, 0]]), torch.tensor([[0, 0, 1, 1, 2, 2, masks.HIDDEN]])
    inputs, config = masks.ParentInputs(torch.empty(1, 7, 0), places, times), LlamaConfig(attn_implementation="sdpa")
    dense = masks.attention_masks(config, inputs, inputs) == 0
    assert dense[0, 0, :6].sum(-1).tolist() == [1, 2, 4, 4, 6, 6] and not dense[0, 0, :6, 6].any()
    blocks = masks.attention_masks(LlamaConfig(attn_implementation="flex_attention"), inputs, inputs)
    assert create_mask(blocks.mask_mod, 1, 1, 7, 7, device="cpu").equal(dense)


def test_no_tile_leaves_a_tensor_behind_while_the_next_ones_are_made(monkeypatch):
    """Small tensors that outlive their tiles keep the C allocator from using the tiles' memory again."""
    monkeypatch.setattr(tiles, "CPU_TILE_PER_THREAD", 300)
    embedding = tiles.SoftEmbedding(torch.randn(300, 4), torch.ones(300) / 300, 8, tiles.unfused)
    alive, most, reduce = weakref.WeakValueDictionary(), [], embedding.reduce

    def watched(weights):
        most.append(len(alive))
        parts = reduce(weights)
        alive[len(most)] = parts[1]
        return parts

    embedding.reduce = watched
    embedding(lambda tile: torch.rand(tile.stop - tile.start, 300).softmax(-1), 40)
    assert len(most) > 4 and max(most) <= 1
