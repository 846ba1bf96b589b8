"""Training that starts from a causal or a masked language model."""

import math
from collections import Counter

import pytest
import torch
from datasets import Dataset
from huggingface_hub import ModelCard
from kit import STORIES, make_trainer
from parents import converted, tiny_parent
from peft import LoraConfig, get_peft_model
from test_trainer import Spy
from training_kit import save_parent, word_tokenizer
from transformers import BitsAndBytesConfig, pipeline

from hf_klflow import KLFlowModel

TEXTS = Dataset.from_dict({"text": STORIES})
IDS = torch.arange(5, 17).view(2, 6)
MIX = {"tasks": "continue=2,spans=1", "lanes": "flow,1,2,4"}
both_kinds = pytest.mark.parametrize("family", ["llama", "bert"])


def scores(model):
    return model(input_ids=IDS).logits, model(input_ids=IDS, labels=IDS, noise_seed=torch.arange(2)).loss


@both_kinds
@pytest.mark.parametrize("way", ["folder", "loaded", "ids"])
def test_parent_trains_and_reloads(tmp_path, tokenizer, family, way):
    tokenizer = word_tokenizer(STORIES) if family == "bert" else tokenizer
    parent = tiny_parent(family)
    before = parent(IDS).logits
    if way == "folder":
        trainer = make_trainer(save_parent(tmp_path / "parent", family, tokenizer), tmp_path / "run", TEXTS)
    elif way == "loaded":
        trainer = make_trainer(parent, tmp_path / "run", TEXTS, tokenizer)
    else:
        trainer = make_trainer(parent, tmp_path / "run", [{"input_ids": list(range(5, 30))}] * 8)
    torch.testing.assert_close(trainer.model(IDS).logits, before, atol=1e-4, rtol=0)
    assert trainer.args.optim == "adamw_torch_fused"
    assert trainer.args.learning_rate == pytest.approx({"llama": 2e-4, "bert": 1e-4}[family] * 768 / 16)
    trainer.train()
    trainer.save_model()
    reloaded = KLFlowModel.from_pretrained(tmp_path / "run")
    torch.testing.assert_close(scores(reloaded), scores(trainer.model.eval()))
    assert (reloaded(IDS).logits - before).abs().max() > 0.01
    assert reloaded.generate(IDS, max_new_tokens=6, min_new_tokens=6, tokens_per_step=2, seed=0).shape == (2, 12)


@pytest.mark.parametrize(("family", "adapter"), [("gpt2", False), ("llama", True), ("roberta", False), ("bert", True)])
def test_resumed_conversion_matches_an_unbroken_one(tmp_path, tokenizer, family, adapter):
    def run(checkpoint=None):
        extra = {"peft_config": LoraConfig()} if adapter else {}
        options = {"save_strategy": "steps", "save_steps": 3, "max_steps": 6, "per_device_train_batch_size": 4}
        model = converted(family, busy=False)
        trainer = make_trainer(model, tmp_path, TEXTS.select(range(8)), tokenizer, extra=extra, **options, **MIX)
        trainer.train(checkpoint)
        return trainer.model.state_dict()

    unbroken = run()
    torch.testing.assert_close(run(str(tmp_path / "checkpoint-3")), unbroken, atol=0, rtol=0)


@both_kinds
@pytest.mark.filterwarnings("error::FutureWarning")
def test_accumulation_checkpointing_and_padding_leave_the_gradient_as_it_is(tmp_path, tokenizer, family):
    def gradient(size, canvas=None, **options):
        spy, batches = Spy(), {"per_device_train_batch_size": size, "gradient_accumulation_steps": 16 // size}
        options |= {"extra": {"callbacks": [spy]}, "max_steps": 1, "max_grad_norm": 0}
        trainer = make_trainer(converted(family), tmp_path, TEXTS, tokenizer, **batches, **options, **MIX)
        trainer.data_collator.canvas = canvas
        trainer.train()
        assert trainer.model.is_activation_checkpointing == ("gradient_checkpointing" in options)
        return spy.grads

    expected = gradient(16)
    for other in (gradient(2), gradient(16, gradient_checkpointing=True), gradient(4, canvas=64)):
        torch.testing.assert_close(other, expected, atol=1e-5, rtol=1e-4)


@both_kinds
def test_logged_bound_is_that_of_the_examples_on_the_shared_clock(tmp_path, tokenizer, family):
    trainer = make_trainer(converted(family), tmp_path, TEXTS, tokenizer, eval_bound_draws=2, lanes="flow,2")
    logged, total, count = trainer.evaluate(TEXTS.select(range(12)))["eval_nll_bound"], 0, 0
    for example in trainer.get_eval_dataloader(TEXTS.select(range(12))).dataset:
        batch = trainer.data_collator([example])
        batch["labels"][batch.pop("step_ids", 0 * batch["labels"]) != 0] = -100
        total, count = total + trainer.model.nll_bound(**batch, num_draws=2), count + (batch["labels"] >= 0).sum()
    assert logged == pytest.approx(float(total / count), rel=1e-4)


def test_examples_get_their_clocks_in_the_shares_asked_for(tmp_path):
    rows = [{"input_ids": list(range(5, 29)), "labels": [-100] * 4 + list(range(9, 29))}] * 600
    examples = make_trainer(converted(), tmp_path, rows, lanes="flow=1,1=2,2=3").train_dataset
    found = Counter()
    for example in examples:
        steps = example.get("step_ids", [0] * len(example["labels"]))
        flowing = any(label >= 0 and not step for label, step in zip(example["labels"], steps, strict=True))
        found["flow" if flowing else max(1, steps.count(1))] += 1
    for clock, share in {"flow": 1 / 6, 1: 2 / 6, 2: 3 / 6}.items():
        assert abs(found[clock] - 600 * share) < 4 * math.sqrt(600 * share * (1 - share)), found


def test_ready_made_answers_are_learnt_whatever_the_budget(tmp_path):
    answers = [[*range(first, first + 11), 3] for first in (10, 30)]
    rows = [{"input_ids": [4 + n, *answer], "labels": [-100, *answer]} for n, answer in enumerate(answers)]
    noisy = tiny_parent(vocab_size=48, hidden_size=32, initializer_range=0.1, eos_token_id=3)
    options = {"lanes": "2", "lane_tokens": 16, "learning_rate": 0.01, "per_device_train_batch_size": 32}
    trainer = make_trainer(type(noisy)(noisy.config), tmp_path, rows * 32, max_steps=200, **options)
    trainer.train()
    for budget in (12, 18, 40):
        ids = trainer.model.generate(torch.tensor([[4], [5]]), max_new_tokens=budget, do_sample=False)
        assert ids[:, 1:13].tolist() == answers, budget


def test_middle_of_a_long_text_is_not_learnt_as_an_opening(tmp_path, tokenizer):
    examples = make_trainer(converted(), tmp_path, [{"text": " ".join(STORIES)}], tokenizer, lanes="1").train_dataset
    assert [example["labels"][1] >= 0 for example in examples] == [True] + [False] * (len(examples) - 1)


def test_model_init_gets_a_parents_defaults_and_a_wrapped_parent_is_refused(tmp_path, tokenizer):
    args = make_trainer(None, tmp_path, TEXTS, tokenizer, extra={"model_init": lambda: tiny_parent()}).args
    assert (args.optim, args.learning_rate) == ("adamw_torch_fused", pytest.approx(2e-4 * 768 / 16))
    with pytest.raises(ValueError, match="peft_config"):
        make_trainer(get_peft_model(tiny_parent(), LoraConfig()), tmp_path, TEXTS, tokenizer)


@pytest.mark.filterwarnings("error:This model was not trained")
def test_settings_follow_the_training_and_keep_the_parents_stop_tokens(tmp_path, tokenizer):
    model = make_trainer(tiny_parent(eos_token_id=[0, 7]), tmp_path, TEXTS, tokenizer, lanes="1").model
    assert (model.generation_config.eos_token_id, model.generation_config.tokens_per_step) == ([0, 7], 1)
    model.generate(IDS, max_new_tokens=1)
    assert make_trainer(model, tmp_path, TEXTS, tokenizer, lanes="4").model.generation_config.tokens_per_step is None
    with pytest.raises(ValueError, match="lane_tokens"):
        make_trainer(model, tmp_path, TEXTS, tokenizer, lanes="flow", lane_tokens=8)
    with pytest.warns(UserWarning, match="narrowed to fit the canvas of 64"):
        make_trainer(model, tmp_path, TEXTS, tokenizer, lane_tokens=65)


@pytest.mark.parametrize(
    ("lanes", "sampler", "count"), [(None, "lanes", 5), ("2", "lanes", 2), ("flow", "sampling", None)]
)
def test_saved_sampler_stays_only_if_it_is_trained_and_the_card_names_it(tmp_path, tokenizer, lanes, sampler, count):
    model = make_trainer(tiny_parent(), tmp_path, TEXTS, tokenizer, lanes="5").model
    make_trainer(model, tmp_path, TEXTS, tokenizer, lanes=lanes).create_model_card()
    assert (model.generation_config.sampler, model.generation_config.tokens_per_step) == (sampler, count)
    card = (tmp_path / "README.md").read_text()
    assert (f"| `tokens_per_step` | `{count}` |" in card, "num_inference_steps" in card) == (bool(count), not count)


FACTS = {
    "cow": "Cows eat grass. They give milk. Some are brown.",
    "bee": "Bees make honey. They can sting. All have wings.",
}


@pytest.mark.parametrize(
    ("family", "task"),
    [("llama", "text"), ("llama", "answers"), ("llama", "chats"), ("llama", "gaps"), ("bert", "answers")],
)
def test_lanes_learn_and_word_pieces_join_as_text(tmp_path, family, task):
    tokenizer = word_tokenizer([*FACTS, *FACTS.values(), "User: Assistant"])
    chats = {name: [{"role": "user", "content": name}] for name in FACTS}
    rows = {
        "answers": [{"prompt": name, "completion": text} for name, text in FACTS.items()],
        "chats": [{"messages": [*chats[name], {"role": "assistant", "content": text}]} for name, text in FACTS.items()],
    }.get(task, [{"text": text} for text in FACTS.values()])
    noisy = tiny_parent(family, len(tokenizer), hidden_size=32, initializer_range=0.1)
    model = type(noisy)(noisy.config)
    options = {"lanes": "2", "lane_tokens": 6, "tasks": "spans" if task == "gaps" else None, "max_gap_tokens": 3}
    steps = {"gaps": 150}.get(task, 70 if family == "llama" else 120)
    options |= {"max_steps": steps, "learning_rate": 0.01, "per_device_train_batch_size": 32 if task == "gaps" else 16}
    trainer = make_trainer(model, tmp_path, rows * 16, tokenizer, **options)
    trainer.train()
    pipe = pipeline("kl-flow-generation", model=trainer.model.eval(), tokenizer=tokenizer, top_k=1, seed=0)
    assert (pipe.generation_config.sampler, pipe.generation_config.tokens_per_step) == ("lanes", 2)
    for name, text in FACTS.items():
        words = text.split()
        if task == "gaps":
            written = pipe(" ".join([words[0], "<mask>", *words[2:6], "<mask>", *words[7:]]))
        else:
            written = pipe(words[0]) if task == "text" else pipe(chats[name], return_full_text=False)
        assert written[0]["generated_text"] == text


def test_parent_by_name_gives_the_card_its_name_and_licence(tmp_path, tokenizer, monkeypatch):
    """The parent is in the Hub client's cache, as it is after a download."""
    repository, commit = tmp_path / "cache/models--owner--parent", "0" * 40
    save_parent(repository / "snapshots" / commit, "gpt2", tokenizer)
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text(commit)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "cache"))
    trainer = make_trainer("owner/parent", tmp_path / "run", TEXTS, extra={"peft_config": LoraConfig()}, max_steps=2)
    trainer.train()
    trainer.save_model()
    trainer.create_model_card(dataset="Stories")
    card = ModelCard.load(tmp_path / "run/README.md")
    assert (card.data.base_model, card.data.license) == ("owner/parent", "mit")
    assert "`owner/parent`, a causal language model under the licence `mit`" in card.text
    assert "Data: `Stories` (48 examples)" in card.text and "Task: continue text" in card.text
    torch.testing.assert_close(scores(KLFlowModel.from_pretrained(tmp_path / "run")), scores(trainer.model.eval()))


@pytest.mark.parametrize("bits", [4, 8])
@pytest.mark.filterwarnings("error:.*an autograd kernel was not registered")
def test_quantised_conversion_loads_and_trains_an_adapter(tmp_path, tokenizer, bits):
    bitsandbytes = pytest.importorskip("bitsandbytes")
    shape = {"hidden_size": 64, "intermediate_size": 64, "head_dim": 32, "num_hidden_layers": 1}
    options = {"quantization_config": BitsAndBytesConfig(**{f"load_in_{bits}bit": True}), "device_map": "cpu"}
    whole = converted(**shape)
    whole.save_pretrained(tmp_path / "whole")
    tiny_parent(**shape).save_pretrained(tmp_path / "parent")
    loaded = KLFlowModel.from_pretrained(tmp_path / "whole", **options)
    kinds = {type(module) for module in loaded.modules()}
    assert (bitsandbytes.nn.Linear4bit if bits == 4 else bitsandbytes.nn.Linear8bitLt) in kinds
    assert loaded.unknown_proj.weight.equal(whole.unknown_proj.weight)
    assert torch.cosine_similarity(loaded(IDS).logits.flatten(), whole(IDS).logits.flatten(), 0) > 0.7 + bits / 32

    model = KLFlowModel.from_language_model(tmp_path / "parent", **options)
    extra = {"peft_config": LoraConfig()}
    trainer = make_trainer(model, tmp_path / "run", TEXTS, tokenizer, extra=extra, max_steps=12, learning_rate=0.02)
    before = trainer.evaluate(TEXTS)["eval_loss"]
    trainer.train()
    assert trainer.evaluate(TEXTS)["eval_loss"] < 0.8 * before
