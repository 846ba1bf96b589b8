import itertools
import json

import pytest
import torch
from datasets import Dataset
from kit import STORIES, busy_model, make_trainer, tiny_model
from parents import converted
from peft import LoraConfig, PeftModel
from transformers import pipeline

from hf_klflow import KLFlowDistillationTrainer, KLFlowModel, KLFlowTrainingArguments
from hf_klflow.cli import main
from hf_klflow.flow.noise import derive_seed, exponential_rows
from hf_klflow.generation.flow_run import step_levels
from hf_klflow.generation.precedence import resolve_settings
from hf_klflow.model.jumps import add_jump_input
from hf_klflow.network.batch import Batch
from hf_klflow.text.canvas import TEXT, Canvas
from hf_klflow.training.jump_loss import _Network

TEXTS = Dataset.from_list([{"text": text} for text in STORIES])
PAIRS = Dataset.from_list([{"prompt": text[:10], "completion": text[10:30]} for text in STORIES])
IDS = torch.arange(5, 11)[None]
QUIET = {"save_strategy": "no", "logging_strategy": "no", "disable_tqdm": True, "per_device_train_batch_size": 2}


def distiller(model, folder, rows=TEXTS, tokenizer=None, extra=None, **arguments):
    args = KLFlowTrainingArguments(str(folder), **{"max_steps": 2, "warmup_steps": 0, **QUIET, **arguments})
    options = {"tokens_per_step": (8, 16), **(extra or {})}
    return KLFlowDistillationTrainer(model, args, train_dataset=rows, processing_class=tokenizer, **options)


def trained(model, folder, rows, tokenizer, **arguments):
    trainer = make_trainer(model, folder, rows, tokenizer, max_steps=1, **arguments)
    trainer.train()
    trainer.save_model()
    return str(folder)


def test_two_distilled_jumps_match_a_known_joint_law_better_and_the_bound_is_kept(tmp_path):
    texts = torch.arange(4)[:, None].expand(4, 8)  # eight tokens that must all agree
    law, rows = torch.tensor([0.4, 0.3, 0.2, 0.1]), texts.repeat_interleave(torch.tensor([256, 192, 128, 64]), 0)
    data = [{"input_ids": row} for row in rows.tolist()]
    model = tiny_model(
        vocab_size=4, max_position_embeddings=8, num_hidden_layers=1, time_schedule="reveal", max_flow_time=0.3
    )
    make_trainer(model, tmp_path / "a", data, max_steps=400, per_device_train_batch_size=64).train()

    def distance(**options):
        written = model.generate(max_new_tokens=8, num_return_sequences=2000, seed=0, **options)
        found = (written[:, None] == texts).all(-1).float().mean(0)
        return ((found - law).abs().sum() + 1 - found.sum()).item() / 2

    def measures():
        bound = model.nll_bound(rows, num_draws=8, seed=0).mean().item()
        return bound, distance(sampler="jump", num_inference_steps=2)

    before = measures()
    options = {"max_steps": 100, "per_device_train_batch_size": 64, "learning_rate": 0.004}
    distiller(model, tmp_path / "b", data, extra={"tokens_per_step": 4}, **options).train()
    after = measures()
    assert after[0] < 1.05 * before[0] and after[1] < 0.9 * before[1]


@pytest.mark.parametrize("make", [lambda: busy_model(self_conditioning=True), converted])
def test_training_rolls_out_the_jumps_that_generation_takes(tmp_path, make):
    model = make()
    add_jump_input(model)
    torch.nn.init.normal_(model.jump_proj.weight)
    model.generation_config.update(sampler="jump", temperature=0.7, num_inference_steps=3)
    settings, parts = resolve_settings(model), model._parts()
    batch = Batch.of([Canvas().give([5, 6], TEXT).open([0] * 9, TEXT)], "cpu", [derive_seed(derive_seed(0, 0, 0), 0)])
    log_z, previous = exponential_rows(batch.position_keys(batch.keys), parts.codes).log(), None
    levels = step_levels(parts.flow, settings, 3)
    for level, next_level in itertools.pairwise(levels):
        previous = _Network(parts, batch, settings).logits(log_z, previous, level, next_level).softmax(-1)
        log_z = log_z + (next_level - level) * previous
    assert model.generate(IDS[:, :2], max_new_tokens=9, seed=0)[0, 2:].equal(previous.argmax(-1))


@pytest.mark.parametrize("way", ["full", "new adapter", "its own adapter", "causal parent"])
def test_a_resumed_run_matches_an_unbroken_one_and_reloads_with_its_jumps(tmp_path, tokenizer, way):
    start = converted(busy=False) if way == "causal parent" else tiny_model(self_conditioning=True)
    source = trained(start, tmp_path / "base", TEXTS, tokenizer, tasks="continue=1,spans=1")
    lora = {"peft_config": LoraConfig(r=2)}
    if way == "its own adapter":
        source = trained(source, tmp_path / "adapter", TEXTS, None, extra=lora)
    options = {"extra": lora if way in ("new adapter", "causal parent") else {}, "max_steps": 4}
    whole = distiller(source, tmp_path / "whole", save_strategy="steps", save_steps=2, **options)
    layout = dict(KLFlowModel.from_pretrained(source).config.canvas_layout)
    whole.train()
    whole.save_model()
    whole.create_model_card()
    resumed = distiller(source, tmp_path / "resumed", **options)
    resumed.train(str(tmp_path / "whole/checkpoint-2"))
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict())

    loaded = [pipeline("kl-flow-generation", model=str(tmp_path / "whole")).model]
    if way != "full":
        base = KLFlowModel.from_pretrained(tmp_path / "base")
        loaded.append(PeftModel.from_pretrained(base, tmp_path / "whole").merge_and_unload())
    times = torch.tensor([0.0, 0.1])
    for model in loaded:
        assert (model.generation_config.sampler, model.generation_config.tokens_per_step) == ("jump", 16)
        assert model.jump_proj(times).any()
        torch.testing.assert_close(model.jump_proj(times), whole.model.jump_proj(times))
        assert model.generate(IDS, seed=0).equal(whole.model.eval().generate(IDS, seed=0))
        assert model.config.canvas_layout == layout
    assert "distilled" in (tmp_path / "whole/README.md").read_text()


@pytest.mark.parametrize("column", ["prompt", "text"])
def test_prompts_alone_are_enough_for_a_model_that_answers(tmp_path, tokenizer, column):
    source = trained(tiny_model(), tmp_path / "base", PAIRS, tokenizer)
    trainer = distiller(source, tmp_path / "out", Dataset.from_dict({column: PAIRS["prompt"]}))
    trainer.train()
    assert trainer.model.jump_proj.weight.any() and trainer.evaluate(trainer.train_dataset)["eval_loss"] > 0
    assert trainer.model.config.canvas_layout == KLFlowModel.from_pretrained(source).config.canvas_layout


def test_the_command_distils_and_its_result_can_be_fine_tuned(tmp_path, tokenizer, capsys):
    source, data = trained(tiny_model(), tmp_path / "base", TEXTS, tokenizer), tmp_path / "stories.jsonl"
    TEXTS.to_json(data)
    common = [f"--data={data}", "--max-steps=2", "--validation-size=2", "--json"]
    flags = [f"--model={source}", f"--output-dir={tmp_path}/fast", "--temperature=0.6", "--tokens-per-step", "6", "12"]
    assert main(["distill", *common, *flags]) == 0
    assert json.loads(capsys.readouterr().out.splitlines()[-1])["steps"] == 2
    saved = json.loads((tmp_path / "fast/generation_config.json").read_text())
    assert (saved["sampler"], saved["temperature"]) == ("jump", 0.6)
    assert main(["train", *common, f"--model={tmp_path}/fast", f"--output-dir={tmp_path}/tuned"]) == 0


def test_what_cannot_be_distilled_is_refused(tmp_path, tokenizer):
    source = trained(tiny_model(), tmp_path / "base", TEXTS, tokenizer)
    for model, options, cause in [
        (tiny_model(denoiser="direct"), {}, "denoiser='posterior'"),
        (source, {"extra": {"tokens_per_step": []}}, "tokens_per_step is empty"),
        (source, {"lanes": "4=1"}, "must hold 'flow'"),
        (source, {"rows": PAIRS}, "continues text"),
    ]:
        with pytest.raises(ValueError, match=cause):
            distiller(model, tmp_path / "out", **options)


def test_a_run_resumes_only_with_its_own_loss_and_teacher(tmp_path, tokenizer, capsys):
    source = trained(tiny_model(), tmp_path / "base", TEXTS, tokenizer, save_strategy="steps")
    out = tmp_path / "out"
    (trainer := distiller(source, out, save_strategy="steps", save_steps=1)).train()
    trainer.save_model()
    for model, folder in [(out / "checkpoint-1", out), (out / "checkpoint-1", tmp_path / "new"), (out, out)]:
        with pytest.raises(ValueError, match="would become the teacher"):
            distiller(model, folder).train(str(out / "checkpoint-1"))
    with pytest.raises(ValueError, match="is from an ordinary run"):
        distiller(source, source).train(True)
    TEXTS.to_json(data := tmp_path / "stories.jsonl")
    assert main(["train", f"--data={data}", f"--output-dir={out}", "--max-steps=3", "--resume"]) == 1
    assert "Resume it with `klflow distill`" in capsys.readouterr().err
