import json
import logging

import pytest
import torch
from datasets import Dataset
from kit import STORIES, busy_model, make_trainer, tiny_model
from transformers import (
    AutoModel,
    DataCollatorForLanguageModeling,
    TrainerCallback,
    TrainingArguments,
    default_data_collator,
    pipeline,
)

from hf_klflow import KLFlowTrainer, KLFlowTrainingArguments

TEXTS = Dataset.from_dict({"text": STORIES})
PAIRS = Dataset.from_dict({"prompt": [text[:15] for text in STORIES], "completion": [text[15:] for text in STORIES]})
MIX = {"tasks": "continue=2,spans=1,lines=1"}


class Spy(TrainerCallback):
    def __init__(self):
        self.grads, self.rates = [], []

    def on_pre_optimizer_step(self, args, state, control, model, optimizer, **kwargs):
        self.grads.append({name: p.grad.clone() for name, p in model.named_parameters()})
        self.rates.append([group["lr"] for group in optimizer.param_groups])


@pytest.mark.parametrize(("dataset", "options"), [(TEXTS, MIX), (PAIRS, {})], ids=["text", "pairs"])
def test_accumulation_gives_the_gradient_of_one_large_batch(tmp_path, tokenizer, dataset, options):
    spies = [Spy(), Spy()]
    for spy, size in zip(spies, (8, 2), strict=True):
        batches = {"per_device_train_batch_size": size, "gradient_accumulation_steps": 8 // size, "max_grad_norm": 0}
        model = busy_model(self_conditioning=True)
        make_trainer(
            model, tmp_path, dataset, tokenizer, extra={"callbacks": [spy]}, max_steps=1, **batches, **options
        ).train()
    torch.testing.assert_close(spies[0].grads, spies[1].grads, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize(("streaming", "optim"), [(False, "muon"), (True, "muon"), (False, "adamw_torch")])
def test_resumed_run_matches_an_unbroken_one(tmp_path, tokenizer, streaming, optim):
    def run(checkpoint=None):
        dataset = TEXTS.select(range(14))  # a few batches, so that both halves of the run cross an epoch
        dataset = dataset.to_iterable_dataset().shuffle(seed=0, buffer_size=8) if streaming else dataset
        options = {"max_steps": 10, "save_strategy": "steps", "save_steps": 5, "per_device_train_batch_size": 4}
        trainer = make_trainer(
            tiny_model(self_conditioning=True), tmp_path, dataset, tokenizer, optim=optim, **options, **MIX
        )
        trainer.train(checkpoint)
        return trainer.model.state_dict()

    unbroken = run()
    (tmp_path / "checkpoint-10" / "trainer_state.json").unlink()  # as if the process had died during this save
    torch.testing.assert_close(run(True), unbroken, atol=0, rtol=0)


def test_noise_is_new_for_each_example_and_epoch(tmp_path, tokenizer):
    model, seeds = tiny_model(), []
    model.register_forward_pre_hook(
        lambda _, args, kwargs: seeds.extend(kwargs["noise_seed"].tolist()), with_kwargs=True
    )
    make_trainer(model, tmp_path, TEXTS.select(range(10)), tokenizer, max_steps=-1, num_train_epochs=3).train()
    assert len(seeds) == len(set(seeds)) > 15


def test_validation_loss_is_fixed_whatever_the_batch_size_or_seed(tmp_path, tokenizer):
    model = busy_model(self_conditioning=True)
    losses = [
        make_trainer(model, tmp_path, None, tokenizer, per_device_eval_batch_size=size, seed=size).evaluate(data)[
            "eval_loss"
        ]
        for size, data in ((3, TEXTS), (3, TEXTS), (16, TEXTS))
    ]
    assert losses[0] == losses[1] == pytest.approx(losses[2], rel=1e-5)


def test_evaluation_logging_metrics_samples_and_best_model_work_as_in_any_trainer(tmp_path, tokenizer):
    def worst(prediction):
        return {"worst": float(prediction.predictions[prediction.label_ids != -100].max())}

    every = {
        f"{what}_{key}": value
        for what in ("eval", "save", "logging")
        for key, value in (("strategy", "steps"), ("steps", 2))
    }
    extra = {"eval_dataset": TEXTS.to_iterable_dataset(), "compute_metrics": worst}
    options = {"sample_steps": 2, "sample_prompts": ["Tom"], "load_best_model_at_end": True, **every}
    trainer = make_trainer(tiny_model(), tmp_path, TEXTS, tokenizer, extra=extra, **options)
    trainer.train()
    evaluations = [entry for entry in trainer.state.log_history if "eval_loss" in entry]
    assert [entry["step"] for entry in evaluations] == [2, 4]
    assert all(entry["eval_worst"] > entry["eval_loss"] for entry in evaluations)
    assert trainer.evaluate()["eval_loss"] == trainer.state.best_metric
    samples = [json.loads(line) for line in (tmp_path / "samples.jsonl").read_text().split("\n")[:-1]]
    assert [(sample["step"], sample["text"][:3]) for sample in samples] == [(2, "Tom"), (4, "Tom")]


def test_muon_takes_the_block_matrices_and_rates_warm_up_and_down(tmp_path, tokenizer):
    spy, options = Spy(), {"max_steps": 8, "warmup_steps": 2, "warmdown_steps": 0.5}
    trainer = make_trainer(tiny_model(), tmp_path, TEXTS, tokenizer, extra={"callbacks": [spy]}, **options)
    trainer.train()
    for step, share in enumerate([0, 0.5, 1, 1, 1, 0.75, 0.5, 0.25]):
        assert spy.rates[step] == pytest.approx([share * rate for rate in (0.004, 0.004, 0.05, 0.02)])
    by_muon = [n for n, p in trainer.model.named_parameters() if "momentum_buffer" in trainer.optimizer.state[p]]
    assert len(by_muon) == 12 and all(".layers." in name and "_proj" in name for name in by_muon)


def test_layout_and_unigram_are_saved_and_fine_tuning_keeps_the_unigram(tmp_path, tokenizer):
    trainer = make_trainer(tiny_model(), tmp_path / "a", TEXTS, tokenizer, **MIX)
    trainer.train()
    trainer.save_model()
    unigram = trainer.model.log_unigram
    assert unigram[tokenizer.encode(".")[0]] > unigram[tokenizer.encode("~")[0]] + 5
    tuned = make_trainer(str(tmp_path / "a"), tmp_path / "b", PAIRS, answer_tokens=9)
    tuned.train()
    tuned.save_model()
    model = AutoModel.from_pretrained(tmp_path / "b")
    assert (model.config.canvas_layout["answer_tokens"], model.config.canvas_layout["gap_tokens"]) == (9, 8)
    assert model.log_unigram.equal(unigram)
    assert pipeline("kl-flow-generation", model=tmp_path / "b")("Tom")[0]["generated_text"].startswith("Tom")


def test_token_ids_model_init_plain_arguments_and_another_collator_train(tmp_path):
    args = TrainingArguments(str(tmp_path), max_steps=2, save_strategy="no", use_cpu=True, disable_tqdm=True)
    rows = [{"input_ids": [3, 4, 5, 6]}] * 8
    trainer = KLFlowTrainer(
        args=args, model_init=lambda: tiny_model(), train_dataset=rows, data_collator=default_data_collator
    )
    trainer.train()
    assert trainer.model.log_unigram[3:7].exp().sum() > 0.9
    assert not trainer.model.lm_head.weight.equal(tiny_model().lm_head.weight)


@pytest.mark.parametrize("streaming", [False, True])
def test_dropped_and_cut_rows_are_counted(tmp_path, tokenizer, caplog, streaming):
    dataset = Dataset.from_dict({"prompt": ["a", "~" * 99, "b", "c"], "completion": ["x", "y", None, None]})
    with caplog.at_level(logging.WARNING):
        make_trainer(tiny_model(), tmp_path, dataset.to_iterable_dataset() if streaming else dataset, tokenizer).train()
    assert caplog.text.count("2 rows dropped: no answer") == caplog.text.count("1 row prompt cut") == 1


@pytest.mark.parametrize("broken", ["loss", "gradient norm"])
def test_non_finite_step_stops_training_with_the_last_checkpoint_intact(tmp_path, tokenizer, broken):
    class Break(TrainerCallback):
        def on_step_begin(self, args, state, control, model, **kwargs):
            if state.global_step == 3 and broken == "loss":
                model.lm_head.weight.data[0] = torch.nan
            elif state.global_step == 3:
                model.lm_head.weight.register_hook(lambda grad: grad * torch.inf)

    options = {"max_steps": 6, "save_strategy": "steps", "save_steps": 2, "save_total_limit": 1}
    with pytest.raises(FloatingPointError, match=f"{broken} is (nan|inf) in step 4.*checkpoint-2"):
        make_trainer(tiny_model(), tmp_path, TEXTS, tokenizer, extra={"callbacks": [Break()]}, **options).train()
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint-2"]
    assert all(p.isfinite().all() for p in AutoModel.from_pretrained(tmp_path / "checkpoint-2").parameters())


def test_folder_that_holds_a_run_is_replaced_only_on_request(tmp_path, tokenizer):
    def run(steps, **options):
        make_trainer(
            tiny_model(), tmp_path, TEXTS, tokenizer, max_steps=steps, save_strategy="steps", **options
        ).train()

    run(2)
    with pytest.raises(FileExistsError, match="already holds a run"):
        run(1)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint-2"]
    run(1, overwrite_output_dir=True)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint-1"]


@pytest.mark.parametrize(
    ("dataset", "options", "message"),
    [
        (Dataset.from_dict({"words": ["a"]}), {}, "has the columns words"),
        (Dataset.from_dict({"text": []}), {}, "empty"),
        (Dataset.from_dict({"text": [" ", ""]}), {}, "anything to learn"),
        (Dataset.from_dict({"text": [1, 2]}), {}, "must hold text"),
        (TEXTS.train_test_split(2), {}, "Pass one of them"),
        (TEXTS, {"tasks": "answer"}, "needs prompts"),
        (TEXTS, {"max_length": 64}, "holds 32"),
        ([{"input_ids": [5, 900]}], {}, "to 900"),
        ([{"input_ids": [5, 6, 7], "labels": [8]}], {}, "3 input_ids and 1 labels"),
    ],
)
def test_bad_data_names_the_cause(tmp_path, tokenizer, dataset, options, message):
    with pytest.raises(ValueError, match=message):
        make_trainer(tiny_model(), tmp_path, dataset, tokenizer, **options)


@pytest.mark.parametrize("bad", [{"tasks": "poems"}, {"tasks": "spans=x"}, {"tasks": {"spans": 0}}, {"max_steps": 0}])
def test_bad_arguments_name_the_field(tmp_path, bad):
    with pytest.raises(ValueError, match=next(iter(bad))[:4]):
        KLFlowTrainingArguments(str(tmp_path), **bad)


def test_padded_rows_and_a_language_model_collator_give_the_loss_of_plain_rows(tmp_path, tokenizer):
    def losses(padding, **extra):
        rows = TEXTS.select(range(8)).map(lambda row: tokenizer(row["text"][:-3], padding=padding, max_length=64))
        trainer = make_trainer(tiny_model(max_position_embeddings=64), tmp_path, rows, extra=extra, max_steps=1)
        return trainer.evaluate(rows)["eval_loss"], trainer.train().training_loss

    plain = losses(False)
    assert losses("max_length") == pytest.approx(plain, rel=1e-4)
    assert losses(False, data_collator=DataCollatorForLanguageModeling(tokenizer, mlm=False)) == pytest.approx(plain)
    with pytest.raises(ValueError, match="Leave out data_collator"):
        make_trainer(tiny_model(), tmp_path, PAIRS, tokenizer, extra={"data_collator": default_data_collator})


def test_resume_refuses_another_runs_folder_and_other_tasks(tmp_path, tokenizer):
    def trainer(folder, dataset=TEXTS):
        return make_trainer(tiny_model(), tmp_path / folder, dataset, tokenizer, max_steps=1, save_strategy="steps")

    trainer("a").train(), trainer("b").train()
    with pytest.raises(FileExistsError):
        trainer("b").train(str(tmp_path / "a/checkpoint-1"))
    with pytest.raises(ValueError, match="was trained with the layout"):
        trainer("a", PAIRS).train(True)
    assert "train_loss" not in trainer("a").train(True).metrics


def test_resume_says_that_it_keeps_the_rates_and_the_card_has_the_true_one(tmp_path, tokenizer, caplog):
    def trainer(**options):
        return make_trainer(tiny_model(), tmp_path, TEXTS, tokenizer, save_strategy="steps", **options)

    trainer(max_steps=1, learning_rate=0.002).train()
    trainer(max_steps=2, learning_rate=0.002).train(True)
    assert "keeps the optimizer's settings" not in caplog.text
    resumed = trainer(max_steps=3, learning_rate=0.0001, weight_decay=0.1)
    resumed.train(True)
    assert "learning_rate 0.002 in place of 0.0001" in caplog.text and "weight_decay 0.0 in place of 0.1" in caplog.text
    resumed.create_model_card()
    assert "| `learning_rate` | `0.002` |" in (tmp_path / "README.md").read_text()


def test_trainer_logs_the_likelihood_bound(tmp_path):
    ids, model = torch.randint(300, (4, 9)), busy_model()
    rows = [{"input_ids": row.tolist(), "noise_seed": seed} for seed, row in enumerate(ids)]
    logged = make_trainer(model, tmp_path, None, eval_bound_draws=3, per_device_eval_batch_size=3).evaluate(rows)
    expected = model.nll_bound(ids, noise_seed=torch.arange(4), num_draws=3).sum().item() / ids.numel()
    assert logged["eval_nll_bound"] == pytest.approx(expected, rel=1e-4)
