"""What users of other trainers bring with them."""

import re
from dataclasses import dataclass

import pytest
import torch
from datasets import Dataset
from huggingface_hub import ModelCard
from kit import STORIES, busy_model, make_trainer, tiny_model
from transformers import Seq2SeqTrainingArguments, TrainerCallback, pipeline

from hf_klflow import KLFlowModel, KLFlowTrainer
from hf_klflow.training.tokenizer import END_TOKEN, train_tokenizer

TEXTS = Dataset.from_dict({"text": STORIES})
PAIRS = Dataset.from_dict({"prompt": [text[:15] for text in STORIES], "completion": [text[15:30] for text in STORIES]})
CALL = [{"type": "function", "function": {"name": "look", "arguments": "{}"}}]


def turn(role, content, **more):
    return {"role": role, "content": content, **more}


@pytest.fixture
def learnt(tmp_path, tokenizer):
    def prompts_and_targets(*rows):
        trainer = make_trainer(tiny_model(max_position_embeddings=256), tmp_path, list(rows), tokenizer)
        return [(tokenizer.decode(row["prompt"]), row["tokens"]) for row in trainer.train_dataset.rows]

    return prompts_and_targets


def test_end_token_that_closes_a_text_is_the_end_and_elsewhere_is_text(learnt, tokenizer):
    tom = tokenizer.encode("Tom")
    assert learnt({"prompt": "a", "completion": f"Tom{END_TOKEN}\n"}) == [("a", tom)]
    assert learnt({"text": f"{END_TOKEN}Tom{END_TOKEN}"}) == [("", [0, *tom, 0])]
    assert learnt({"messages": [turn("user", "a"), turn("assistant", f"Tom{END_TOKEN}")]})[0][1] == tom
    ((_, inside),) = learnt({"prompt": "a", "completion": f"Tom{END_TOKEN}Sue"})
    assert 0 not in inside and tokenizer.decode(inside) == f"Tom{END_TOKEN}Sue"


def test_only_the_assistants_weighted_text_is_learnt(learnt, tokenizer, caplog):
    chat = [turn("system", "s"), turn("user", "a"), turn("assistant", "bad", weight=0), turn("function_call", "f")]
    chat += [turn("observation", "o"), turn("assistant", None, tool_calls=CALL), turn("assistant", "Tom", weight=None)]
    context = "System: s\nUser: a\nAssistant: bad\nFunction_call: f\nObservation: o\nAssistant: \nAssistant:"
    assert learnt({"messages": chat}) == [(context, tokenizer.encode("Tom"))]
    assert "1 row dropped: the assistant's turn is a tool call" in caplog.text


def test_tool_turns_reach_a_template_that_knows_only_the_usual_roles(learnt, tokenizer):
    tokenizer.chat_template = (
        "{% for m in messages if m.role in ('user', 'assistant', 'tool') %}{{ m.role }}={{ m.content }};{% endfor %}"
    )
    chat = [turn("user", "a"), turn("function_call", "f"), turn("observation", "o"), turn("assistant", "Tom")]
    assert learnt({"messages": chat}) == [("user=a;assistant=f;tool=o;", tokenizer.encode("assistant=Tom"))]


def test_text_parts_are_joined_and_other_parts_refused(learnt, tokenizer):
    def parts(*texts):
        return [{"type": "text", "text": text} for text in texts]

    chat = [turn("user", parts("a", "b")), turn("assistant", parts("To", "m"))]
    assert learnt({"messages": chat}) == [("User: ab\nAssistant:", tokenizer.encode("Tom"))]
    with pytest.raises(ValueError, match="only text"):
        learnt({"messages": [turn("user", [{"type": "image", "text": None}]), chat[1]]})


def test_new_end_token_is_trained_and_then_required(tmp_path, tokenizer):
    base = make_trainer(tiny_model(), tmp_path / "base", TEXTS, tokenizer, max_steps=1)
    base.save_model()
    model, other = KLFlowModel.from_pretrained(tmp_path / "base"), train_tokenizer([{"text": "zy xw " * 9}], 300)
    other.add_tokens([f"pad{number}" for number in range(300 - len(other))])
    for each in (tokenizer, other):
        each.add_special_tokens({"eos_token": "<|im_end|>"})
    model.resize_token_embeddings(len(tokenizer), mean_resizing=False)
    with pytest.raises(ValueError, match="trained with id 0"):
        make_trainer(model, tmp_path / "run", PAIRS, other)
    with pytest.raises(ValueError, match="trained with id 0"):
        pipeline("kl-flow-generation", model=model, tokenizer=tokenizer)

    rows = [{"prompt": "Tom", "completion": " found<|im_end|>"}] * 8
    trainer = make_trainer(model, tmp_path / "run", rows, tokenizer, extra={"eval_dataset": rows}, max_steps=60)
    assert model.log_unigram[300] == base.model.log_unigram[0]
    trainer.train()
    trainer.save_model()
    assert pipeline("kl-flow-generation", model=tmp_path / "run")("Tom", seed=0)[0]["generated_text"] == "Tom found"
    tokenizer.eos_token = END_TOKEN
    with pytest.raises(ValueError, match="trained with id 300"):
        pipeline("kl-flow-generation", model=tmp_path / "run", tokenizer=tokenizer)


def test_card_gives_the_loss_of_the_best_model_when_that_is_saved(tmp_path, tokenizer):
    class Spoil(TrainerCallback):
        def on_step_begin(self, args, state, control, model, **kwargs):
            if state.global_step == 2:
                model.lm_head.weight.data.normal_(std=3)

    options = {"eval_strategy": "steps", "eval_steps": 2, "save_strategy": "steps", "save_steps": 2}
    options |= {"load_best_model_at_end": True, "extra": {"eval_dataset": TEXTS, "callbacks": [Spoil()]}}
    trainer = make_trainer(tiny_model(), tmp_path, TEXTS, tokenizer, **options)
    trainer.train()
    trainer.create_model_card()
    rows = dict(re.findall(r"^\| `(.+)` \| `(.+)` \|$", ModelCard.load(tmp_path / "README.md").text, re.MULTILINE))
    assert rows["steps"] == "2" and float(rows["eval_loss"]) == pytest.approx(trainer.evaluate()["eval_loss"], rel=1e-3)


def test_another_trainers_settings_are_honoured_or_named(tmp_path, tokenizer):
    @dataclass
    class Arguments(Seq2SeqTrainingArguments):
        max_length: int = 1024

    args = Arguments(str(tmp_path), use_cpu=True, predict_with_generate=True, max_length=16)
    with pytest.warns(UserWarning, match=r"of Arguments: predict_with_generate=True\. "):
        trainer = KLFlowTrainer(tiny_model(), args, train_dataset=TEXTS, processing_class=tokenizer)
    assert max(len(example["input_ids"]) for example in trainer.train_dataset) == 16


def test_sft_trainer_points_to_ours(tmp_path, tokenizer):
    trl = pytest.importorskip("trl")
    args = trl.SFTConfig(str(tmp_path), max_steps=1, max_length=16, use_cpu=True, bf16=False)
    with pytest.raises(AttributeError, match=r"Use hf_klflow\.KLFlowTrainer"):
        trl.SFTTrainer(tiny_model(), args, train_dataset=TEXTS, processing_class=tokenizer).train()
    assert KLFlowTrainer(tiny_model(), args, train_dataset=TEXTS, processing_class=tokenizer).train().global_step == 1


def test_answer_model_is_saved_greedy_and_with_its_trained_length(tmp_path, tokenizer):
    defaults = {"top_k": 0, "temperature": 0.75}
    make_trainer(busy_model(generation_defaults=defaults), tmp_path, PAIRS, tokenizer, max_length=20).save_model()
    model = KLFlowModel.from_pretrained(tmp_path)
    assert (model.generation_config.top_k, model.generation_config.temperature) == (1, 1)
    assert model.config.canvas_layout["max_length"] == 20 and model(torch.ones(1, 32).long()).logits.shape[1] == 32
    make_trainer(model, tmp_path, TEXTS, tokenizer)
    assert (model.generation_config.top_k, model.generation_config.temperature) == (0, 0.75)
