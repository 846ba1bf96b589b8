"""What matters for large data and on GPUs, as far as one CPU can show it."""

import itertools
import json
from types import SimpleNamespace

import pytest
import torch
from datasets import Dataset
from kit import STORIES, busy_model, make_trainer, tiny_model
from parents import converted
from peft import LoraConfig
from torch.distributed.fsdp import MixedPrecisionPolicy
from torch.overrides import TorchFunctionMode
from training_kit import word_tokenizer
from transformers import AutoModelForCausalLM, Gemma3Config, Trainer, TrainerCallback, TrainingArguments

from hf_klflow.data import load_data
from hf_klflow.text.codec import TextCodec
from hf_klflow.training.batches.examples import Collator
from hf_klflow.training.batches.streams import StreamLoader
from hf_klflow.training.tokenizing import encoding, store, token_rows

TEXTS = Dataset.from_dict({"text": STORIES})


@pytest.fixture
def tokenized(monkeypatch):
    """The texts of each call of the tokenizer."""
    calls, encode = [], TextCodec.encode_all
    monkeypatch.setattr(TextCodec, "encode_all", lambda c, texts, **k: calls.append(texts) or encode(c, texts, **k))
    return calls


@pytest.mark.parametrize("kind", ["bytes", "word pieces"])
def test_book_is_tokenized_in_pieces_to_the_tokens_of_the_whole(tmp_path, tokenizer, tokenized, monkeypatch, kind):
    for module, name, size in [(encoding, "PIECE_CHARACTERS", 100), (encoding, "BATCH_CHARACTERS", 300)]:
        monkeypatch.setattr(module, name, size)
    monkeypatch.setattr(store, "_IN_MEMORY_BYTES", 0)
    tokenizer, book = tokenizer if kind == "bytes" else word_tokenizer(STORIES), "\n\n".join(STORIES)
    Dataset.from_dict({"text": [book]}).save_to_disk(tmp_path / "book")
    dataset = Dataset.load_from_disk(tmp_path / "book")
    found = make_trainer(tiny_model(), tmp_path, dataset, tokenizer).train_dataset.rows
    assert list(itertools.chain(*found["tokens"]))[1:-1] == tokenizer.encode(book, add_special_tokens=False)
    assert found.cache_files and max(sum(map(len, texts)) for texts in tokenized) < 400 < len(book)
    tokenized.clear()
    make_trainer(tiny_model(), tmp_path, dataset, tokenizer)
    assert sum(len(text) for texts in tokenized for text in texts) < 10  # it comes from the cache


@pytest.mark.parametrize("form", ["jsonl", "txt", "saved"])
def test_stream_draws_on_all_of_its_files_at_once(tmp_path, form):
    topics = [[f"{topic} n{row}" for row in range(20)] for topic in range(40)]
    if form == "saved":
        Dataset.from_dict({"text": list(itertools.chain(*topics))}).save_to_disk(tmp_path, num_shards=40)
    for number, lines in enumerate(topics if form != "saved" else ()):
        lines = lines if form == "txt" else [json.dumps({"text": line}) for line in lines]
        (tmp_path / f"{number}.{form}").write_text("\n".join(lines))
    options = {"streaming": True, "validation_size": 0, "delimiter": "\n" if form == "txt" else None}
    texts = [row["text"] for row in load_data(tmp_path, **options)["train"]]
    assert len({text.split()[0] for text in texts[:40]}) == 40 and len(texts) == len(set(texts)) == 800


def test_processes_tokenize_only_their_own_rows_of_a_stream(tmp_path, tokenizer, tokenized):
    trainer = make_trainer(tiny_model(), tmp_path, TEXTS.to_iterable_dataset(), tokenizer)
    like = torch.utils.data.DataLoader([], 2, collate_fn=Collator())
    for rank in range(3):
        tokenized.clear()
        next(iter(StreamLoader(trainer.train_dataset, like, rank, 3)))
        assert tokenized == [STORIES[rank::3]]
    lone = make_trainer(tiny_model(), tmp_path, TEXTS.take(1).to_iterable_dataset(), tokenizer).train_dataset
    assert len(next(iter(StreamLoader(lone, like, 1, 3)))["input_ids"]) == 2  # or the others would wait for ever


@pytest.mark.parametrize(("workers", "saved"), [(0, True), (0, False), (2, True)])
@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_stream_resumes_from_its_place_without_tokenizing_again(
    tmp_path, tokenizer, tokenized, monkeypatch, workers, saved
):
    monkeypatch.setattr(token_rows, "GROUP_ROWS", 4)

    def run(checkpoint=None):
        options = {"max_steps": 7, "save_strategy": "steps", "save_steps": 5, "per_device_train_batch_size": 3}
        stream = TEXTS.to_iterable_dataset(2).shuffle(seed=0, buffer_size=8, max_buffer_input_shards=1)
        trainer = make_trainer(tiny_model(), tmp_path, stream, tokenizer, dataloader_num_workers=workers, **options)
        tokenized.clear()
        trainer.train(checkpoint)
        return trainer.model.state_dict(), list(tokenized)

    unbroken, everything = run()
    place = tmp_path / "checkpoint-5/stream_0.json"
    assert json.loads(place.read_text())["before"] == 4
    if not saved:  # as in the checkpoints of version 0.1
        place.unlink()
    resumed, again = run(str(place.parent))
    torch.testing.assert_close(resumed, unbroken, atol=0, rtol=0)
    assert workers or (everything[0] in again) != saved


class Reads(TorchFunctionMode, TrainerCallback):
    """Counts what would wait for a GPU, from the start of a step to the start of its update."""

    WAITING = ("item", "tolist", "__bool__", "__int__", "__float__", "__index__", "nonzero", "masked_select", "cpu")

    def __init__(self):
        super().__init__()
        self.steps = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        index = args[1] if name == "__getitem__" else ()
        masks = [i for i in (index if isinstance(index, tuple) else [index]) if getattr(i, "dtype", 0) == torch.bool]
        if name in self.WAITING or masks:
            self.steps[-1].append(name)
        return func(*args, **(kwargs or {}))

    def on_step_begin(self, *args, **kwargs):
        self.steps.append([])
        self.__enter__()

    def on_pre_optimizer_step(self, *args, **kwargs):
        self.__exit__(None, None, None)


@pytest.mark.parametrize("family", [None, "llama", "bert"])
def test_training_batch_reads_from_the_device_twice(tmp_path, tokenizer, family):
    model, reads = converted(family) if family else busy_model(self_conditioning=True, input_top_k=8), Reads()
    trainer = make_trainer(model, tmp_path, TEXTS, tokenizer, max_steps=2, tasks="continue,spans", lanes="flow,1,4")
    trainer.add_callback(reads)  # after the guard
    trainer.train()
    # Given a padding mask, transformers asks whether it is all ones.
    assert reads.steps == [["tolist", *["__bool__"] * (family == "bert"), "tolist"]] * 2


def test_batches_for_an_accelerator_come_in_few_lengths_and_a_full_canvas_is_not_padded(tmp_path, tokenizer):
    lengths = {Collator(canvas=1000)([{"input_ids": [1] * n}])["input_ids"].shape[1] for n in range(1, 1001, 9)}
    assert lengths == {*range(64, 1000, 64), 1000}
    assert make_trainer(tiny_model(), tmp_path, TEXTS, tokenizer).data_collator.canvas is None  # on a CPU


@pytest.mark.parametrize("way", ["FSDP1", "DeepSpeed"])
def test_muon_is_refused_where_weights_are_flattened(tmp_path, tokenizer, way):
    trainer = make_trainer(tiny_model(), tmp_path, TEXTS, tokenizer)
    trainer.is_fsdp_enabled, trainer.is_deepspeed_enabled = way == "FSDP1", way == "DeepSpeed"
    trainer.accelerator = SimpleNamespace(state=SimpleNamespace(fsdp_plugin=SimpleNamespace(fsdp_version=1)))
    with pytest.raises(ValueError, match=f"{way} flattens.*FSDP2.*adamw_torch"):
        trainer.train()


def test_masked_parent_is_sent_from_fsdp1_to_fsdp2(tmp_path, tokenizer):
    trainer = make_trainer(converted("bert"), tmp_path, TEXTS, tokenizer)
    trainer.is_fsdp_enabled = True
    trainer.accelerator = SimpleNamespace(state=SimpleNamespace(fsdp_plugin=SimpleNamespace(fsdp_version=1)))
    with pytest.raises(ValueError, match=r"masked parent.*Shard with FSDP2"):
        trainer.train()


def test_flattened_weights_keep_their_rates_and_decay(tmp_path, tokenizer):
    def groups(flat):
        trainer = make_trainer(tiny_model(), tmp_path, TEXTS, tokenizer, optim="adamw_torch", weight_decay=0.1)
        for parameter in trainer.model.parameters() if flat else ():
            parameter.data = parameter.data.flatten()
        return [(g["lr"], g["weight_decay"], len(g["params"])) for g in trainer.create_optimizer().param_groups]

    assert groups(True) == groups(False)


def test_one_process_uses_one_of_several_gpus_and_says_how_to_use_all(tmp_path, tokenizer, monkeypatch, caplog):
    monkeypatch.setattr(TrainingArguments, "n_gpu", property(lambda _: 4))
    trainer = make_trainer(tiny_model(), tmp_path, TEXTS, tokenizer, max_steps=1)
    trainer.train()
    assert trainer.model_wrapped is trainer.model and trainer.args.train_batch_size == 8
    assert "accelerate launch --multi_gpu --num_processes 4" in caplog.text


def test_logged_bound_enters_the_backbone_equally_often_in_every_batch(tmp_path, tokenizer):
    options = {"eval_bound_draws": 1, "per_device_eval_batch_size": 1, "lanes": "flow=1,4=2", "max_length": 32}
    trainer, calls = make_trainer(converted(), tmp_path, TEXTS, tokenizer, **options), []
    trainer.model.backbone.register_forward_hook(lambda *_: calls.append(None))
    assert trainer.evaluate(TEXTS.take(8))["eval_nll_bound"] > 0
    assert len(calls) == 3 * len(trainer.get_eval_dataloader(TEXTS.take(8)))


def test_gradients_are_added_in_float32_also_when_an_evaluation_shards_the_model(tmp_path, tokenizer, monkeypatch):
    trainer, policy = (
        make_trainer(tiny_model(), tmp_path, TEXTS, tokenizer),
        MixedPrecisionPolicy(*[torch.bfloat16] * 2),
    )
    plugin = SimpleNamespace(fsdp_version=2, mixed_precision_policy=policy)
    trainer.is_fsdp_enabled, trainer.accelerator = True, SimpleNamespace(state=SimpleNamespace(fsdp_plugin=plugin))
    monkeypatch.setattr(Trainer, "evaluation_loop", lambda *_, **__: SimpleNamespace(metrics={}))
    trainer.evaluation_loop()
    assert plugin.mixed_precision_policy == MixedPrecisionPolicy(torch.bfloat16, torch.float32)


def test_ddp_is_told_of_the_idle_towers_of_a_multimodal_parent(tmp_path, tokenizer):
    shape = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    text = {**shape, "vocab_size": 300, "num_key_value_heads": 1, "head_dim": 8, "max_position_embeddings": 64}
    vision = {**shape, "image_size": 8, "patch_size": 4}
    both = AutoModelForCausalLM.from_config(Gemma3Config(text_config=text, vision_config=vision, mm_tokens_per_image=4))
    trainers = (make_trainer(model, tmp_path, TEXTS, tokenizer) for model in (both, converted()))
    assert [trainer.accelerator.ddp_handler.find_unused_parameters for trainer in trainers] == [True, False]


def test_adapter_on_a_float16_parent_trains_only_float32_weights(tmp_path, tokenizer):
    extra = {"peft_config": LoraConfig()}
    trainer = make_trainer(converted().half(), tmp_path, TEXTS, tokenizer, extra=extra, max_steps=2)
    assert {weight.dtype for weight in trainer.model.parameters() if weight.requires_grad} == {torch.float32}
    assert trainer.train().training_loss > 0
