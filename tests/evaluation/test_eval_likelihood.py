import json
import math

import pytest
import torch
from parents import tiny_parent
from tokenizers import Tokenizer, decoders, models
from transformers import PreTrainedTokenizerFast

from hf_klflow import KLFlowConfig, KLFlowModel, KLFlowPipeline
from hf_klflow.cli import main

COUNTS = torch.diag(torch.tensor([24, 15, 6, 3])) + 1 - torch.eye(4)  # of 60: 0.2 is spread off the diagonal
JOINT = COUNTS / 60


class ExactContext(torch.nn.Module):
    def forward(self, weights, mask, flow_time):
        return (weights.flip(1) @ JOINT).log()


def oracle():
    shape = {"hidden_size": 4, "num_hidden_layers": 1, "num_attention_heads": 1, "max_position_embeddings": 2}
    model = KLFlowModel(KLFlowConfig(vocab_size=4, **shape)).eval()
    model.backbone = ExactContext()
    with torch.no_grad():
        model.embed_tokens.weight.copy_(torch.eye(4))
        model.lm_head.weight.copy_(torch.eye(4))
        model.unknown_proj.weight.zero_()
    core = Tokenizer(models.BPE(dict(zip("abcd", range(4), strict=True)), []))
    core.decoder = decoders.Fuse()
    return KLFlowPipeline(model, PreTrainedTokenizerFast(tokenizer_object=core), device="cpu")


def test_the_oracles_bound_is_its_entropy(metric):
    texts = [a + b for i, a in enumerate("abcd") for j, b in enumerate("abcd") for _ in range(int(COUNTS[i, j]))] * 50
    result = metric("likelihood").compute(predictions=texts, model=oracle(), num_draws=48, batch_size=3000)
    per_token = -(JOINT * JOINT.log()).sum().item() / 2
    assert result["nats_per_token"] == pytest.approx(per_token, abs=0.03)
    assert result["perplexity"] == pytest.approx(math.exp(per_token), rel=0.03)
    assert result["bits_per_byte"] == pytest.approx(per_token / math.log(2), abs=0.045)
    # The spread of -log p between documents is a floor on the error, to which the draws add.
    floor = ((JOINT * (JOINT.log() / 2 + per_token) ** 2).sum() / len(texts)).sqrt().item()
    assert floor < result["nats_per_token_se"] < 2 * floor


def watch(pipe, monkeypatch):
    """Records each canvas as (given, scored) and charges one nat for each scored position."""
    seen = []

    def bound(input_ids, attention_mask, labels, **_):
        for ids, mask, row in zip(input_ids, attention_mask.bool(), labels, strict=True):
            seen.append((pipe.tokenizer.decode(ids[mask & (row < 0)]), pipe.tokenizer.decode(row[row >= 0])))
        return (labels >= 0).sum(-1).float()

    monkeypatch.setattr(pipe.model, "nll_bound", bound)
    return seen


def test_a_long_text_is_scored_once_block_by_block_on_the_latest_context(metric, make_flow, monkeypatch):
    pipe = make_flow(length=8)
    seen = watch(pipe, monkeypatch)
    result = metric("likelihood").compute(predictions=["abcdefghijkl", "é"], model=pipe)
    assert seen == [("<s>", "abcdefg"), ("defg", "hijk"), ("fghijk", "l</s>"), ("<s>", "é</s>")]
    assert (result["tokens"], result["bytes"], result["nats_per_token"]) == (16, 14, 1)
    assert result["bits_per_byte"] == pytest.approx(16 / 14 / math.log(2))


def test_an_answer_pays_for_its_fillers_and_not_for_its_prompt(metric, make_flow, monkeypatch):
    pipe = make_flow(answer_tokens=4)
    seen = watch(pipe, monkeypatch)
    result = metric("likelihood").compute(predictions=["abcde"], prompts=["Q?"], model=pipe)
    assert seen == [("<s>Q?", "abcd"), ("<s>Q?abcd", "e</s></s></s>")]
    assert (result["tokens"], result["bytes"], result["nats_per_token"]) == (6, 5, 8 / 6)


def test_the_seed_fixes_the_figure_whatever_the_batch_size(metric, make_flow):
    texts, pipe = ["A cat sat on the mat all day long.", "Hi.", "Tom ran."], make_flow()
    one, many, other = (
        metric("likelihood").compute(predictions=texts, model=pipe, num_draws=2, **options)["nats_per_token"]
        for options in ({"batch_size": 1}, {"batch_size": 4}, {"seed": 1})
    )
    assert one == pytest.approx(many, rel=1e-4)
    assert one != pytest.approx(other, rel=1e-4)


def test_the_command_reads_the_test_split_and_agrees_with_the_metric(klflow_eval, metric, make_flow, saved, jsonl):
    jsonl([{"text": "Only for training."}], "stories/train.jsonl")
    data, model = jsonl([{"text": "Tom ran."}, {"text": "Hi."}], "stories/test.jsonl").parent, saved(make_flow())
    report = klflow_eval("likelihood", "--model", model, "--data", data, "--num-draws", 2, "--json")
    assert report["results"] == [
        metric("likelihood").compute(predictions=["Tom ran.", "Hi."], model=model, num_draws=2)
    ]
    assert {"split": "test", "num_draws": 2, "seed": 0, "dtype": "float32"}.items() <= report["settings"].items()


def test_each_assistant_turn_is_scored_and_cut_prompts_are_counted(klflow_eval, make_flow, saved, jsonl):
    turns = [("user", "Hi"), ("assistant", "Yes"), ("user", "And a much longer one"), ("assistant", "No")]
    data = jsonl([{"messages": [{"role": role, "content": text} for role, text in turns]}])
    model = saved(make_flow(answer_tokens=4))
    [row] = klflow_eval("likelihood", "--model", model, "--data", data, "--num-draws", 1, "--json")["results"]
    assert (row["documents"], row["bytes"], row["prompts_cut"]) == (2, 5, 1)


def test_a_model_that_answers_refuses_plain_text(metric, make_flow):
    with pytest.raises(ValueError, match="answers prompts"):
        metric("likelihood").compute(predictions=["Hi."], model=make_flow(answer_tokens=4))


def test_lanes_are_scored_in_one_pass_and_one_lane_is_the_parents_likelihood(tokenizer, tmp_path, capsys):
    parent, texts = (
        tiny_parent(vocab_size=len(tokenizer), bos_token_id=0, eos_token_id=0),
        ["Tom found a cat.", "Sue was glad."],
    )
    for part in (parent, tokenizer):
        part.save_pretrained(tmp_path / "parent")
    (tmp_path / "test.txt").write_text("\n".join(texts))
    rows = [torch.tensor([[0, *tokenizer.encode(text), 0]]) for text in texts]
    expected = sum(parent(ids, labels=ids).loss.item() * (ids.shape[1] - 1) for ids in rows) / sum(
        ids.shape[1] - 1 for ids in rows
    )
    results = []
    for lanes in (1, 2):
        command = ["eval", "likelihood", f"--model={tmp_path / 'parent'}", f"--data={tmp_path / 'test.txt'}", "--json"]
        assert main([*command, f"--tokens-per-step={lanes}"]) == 0
        results += json.loads(capsys.readouterr().out)["results"]
    assert [(row["lanes"], row["exact"]) for row in results] == [(1, True), (2, False)]
    assert results[0]["nats_per_token"] == pytest.approx(expected, abs=1e-4) != results[1]["nats_per_token"]
