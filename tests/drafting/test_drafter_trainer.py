"""`KLFlowDrafterTrainer` and `klflow train-drafter`, on tiny parents."""

import copy
import json
import os
import socket
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import torch
from datasets import Dataset
from drafting_kit import random_drafter
from huggingface_hub import ModelCard
from kit import STORIES
from parents import tiny_parent
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file
from training_kit import save_parent

from hf_klflow import KLFlowDrafter, KLFlowDrafterConfig, KLFlowDrafterTrainer, KLFlowTrainingArguments
from hf_klflow.cli import main
from hf_klflow.drafting.bound import Bound
from hf_klflow.drafting.noise import most_likely
from hf_klflow.training.drafter import loss
from hf_klflow.training.drafter.answers import Answer, Prompt, Writer
from hf_klflow.training.drafter.prompts import PromptEncoder
from hf_klflow.training.drafter.replay import Replay

ROWS = [{"input_ids": [first, second, 5][: 2 + first % 2]} for first in range(12) for second in range(4)]
SMALL = {"max_new_tokens": 12, "answer_batch_size": 8, "answers_in_memory": 16, "passes": 2}


def trainer_for(folder, parent=None, rows=ROWS, options=SMALL, **changes):
    changes = {"max_steps": 4, "per_device_train_batch_size": 4, "save_strategy": "no", **changes}
    args = KLFlowTrainingArguments(str(folder), use_cpu=True, disable_tqdm=True, **changes)
    return KLFlowDrafterTrainer(parent or tiny_parent(vocab_size=24), args, train_dataset=rows, **options)


@pytest.mark.parametrize("calls", [None, 2], ids=["left to right", "flow"])
def test_it_learns_to_guess_a_parent_that_stays_as_it_was(tmp_path, calls):
    """A random parent has no habits that carry over to other prompts, so it is measured on some that it saw."""
    parent = tiny_parent(vocab_size=24).train()
    before = copy.deepcopy(parent.state_dict())
    config = KLFlowDrafterConfig.for_parent(parent, num_flow_steps=calls, max_draft_tokens=4, hidden_size=32)
    options = {
        "max_new_tokens": 20,
        "passes": 30,
        "drafter": config,
        "answer_batch_size": 48,
        "eval_dataset": ROWS[::4],
    }
    trainer = trainer_for(
        tmp_path, parent, options=options, max_steps=150, per_device_train_batch_size=8, learning_rate=0.006
    )
    untrained = trainer.evaluate()
    trained = trainer.train().metrics
    greedy, sampled = (
        trained[name] - untrained[name] for name in ("eval_tokens_per_call", "eval_tokens_per_call_sampled")
    )
    assert greedy > 0.3 and greedy + sampled > 0.4  # a random parent's samples are hard to guess
    torch.testing.assert_close(parent.state_dict(), before, atol=0, rtol=0)
    assert parent.training and all(weight.grad is None and weight.requires_grad for weight in parent.parameters())


@pytest.mark.parametrize("calls", [None, 2], ids=["left to right", "flow"])
@torch.no_grad()
def test_training_makes_the_guesses_that_drafting_makes(monkeypatch, calls):
    parent = tiny_parent(vocab_size=24)
    drafter = random_drafter(parent, num_flow_steps=calls, max_draft_tokens=3)
    [answer] = Writer(parent, drafter.config.parent_layers, set(), 12, 64)([Prompt(0, [3, 4, 3, 4, 7], 0)], 0)
    monkeypatch.setattr(loss, "SURVIVORS", 1)
    draft_loss = loss.DraftLoss(Bound(drafter.config, drafter.layer, parent), [answer], torch.arange(24))
    place, length = 6, 5 + 6 + 1
    if calls:
        first, second = draft_loss._all_at_once(2, 3)
        expected = [*first.logits[0, 3 * place :][:3], *second.logits[0, 2 * place :][:2]]
    else:
        guesses = zip(range(3), draft_loss._left_to_right(), strict=False)
        expected = [each.logits[each.places == place + depth][0] for depth, each in guesses]
    found = []

    def choose(logits, ids, offset):
        found.append(logits[0])
        columns, probabilities = most_likely(logits, ids, offset)
        return (columns if calls else answer.tokens[length + offset, None]), probabilities

    guesser = drafter._for_parent(parent).guesser(1)
    guesser.read([answer.states[: length - 1]])
    list(guesser.guesses([answer.tokens[:length].tolist()], choose, 3))
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_noise_drawn_afterwards_gives_the_winner_and_is_exponential():
    probabilities = torch.tensor([0.6, 0.3, 0.1]).expand(40_000, 3)
    winners = probabilities.multinomial(1)[:, 0]
    noise = loss.posterior_noise(probabilities, winners)
    assert (probabilities / noise).argmax(-1).equal(winners)
    torch.testing.assert_close(noise.mean(0), torch.ones(3), atol=0.03, rtol=0)
    torch.testing.assert_close(noise.T.cov(), torch.eye(3), atol=0.06, rtol=0)


def test_greedy_answers_and_their_states_are_the_parents_own():
    parent = tiny_parent(vocab_size=24)
    answers = Writer(parent, [1], {2}, 15, 64)([Prompt(0, [3, 4, 5], 0), Prompt(1, [9], 0)], 0)
    for answer in answers:
        prompt = answer.tokens[None, : answer.prompt_length]
        assert answer.tokens.equal(parent.generate(prompt, max_new_tokens=15, eos_token_id=2)[0])
        states = parent.base_model(answer.tokens[None, :-1]).last_hidden_state[0]
        torch.testing.assert_close(answer.states[:, -16:].float(), states, atol=1e-2, rtol=1e-2)


def test_each_prompt_is_answered_once_and_used_in_every_pass_and_memory_is_bounded():
    written, used = Counter(), Counter()

    def write(numbers, seed):
        written.update(numbers)
        return [Answer(torch.tensor([number] * (3 + number % 5)), None, 1, 0) for number in numbers]

    for process in range(2):
        replay = Replay(write, 100, 2, 4, 12, 3, 0, process, 2)
        for number in range(len(replay)):
            used.update(int(answer.tokens[0]) for answer in replay.batch(0, number))
            assert sum(map(len, replay._groups.values())) <= 12
    assert (written, used) == (dict.fromkeys(range(100), 1), dict.fromkeys(range(100), 3))


def test_a_resumed_run_matches_an_unbroken_one(tmp_path):
    options = {"max_steps": 14, "gradient_accumulation_steps": 2, "save_strategy": "steps", "save_steps": 7}
    whole = trainer_for(tmp_path / "whole", **options)
    whole.train()
    resumed = trainer_for(tmp_path / "resumed", **options)
    resumed.train(str(tmp_path / "whole/checkpoint-7"))
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict())
    with pytest.raises(FileExistsError):
        trainer_for(tmp_path / "whole").train()


def test_a_parent_with_a_lora_writes_with_it(tmp_path):
    plain = tiny_parent(vocab_size=24)
    tuned = get_peft_model(copy.deepcopy(plain), LoraConfig(init_lora_weights=False, lora_alpha=64))
    trainer = trainer_for(tmp_path, tuned)
    trainer.train()
    [answer] = trainer.write_answers([Prompt(0, [3, 4], 0)], 0)
    inputs = {"input_ids": torch.tensor([[3, 4]]), "max_new_tokens": 12}
    assert answer.tokens.equal(tuned.generate(**inputs, custom_generate=trainer.model.speculate)[0])
    assert not answer.tokens.equal(plain.generate(**inputs)[0])


def test_rows_become_prompts_without_their_answers(tokenizer):
    tokenizer.chat_template = "{% for m in messages %}{{ m['role'] }}: {{ m['content'] }}\n{% endfor %}Sue:"
    encode = PromptEncoder(tokenizer, 300, 40)
    question = {"role": "user", "content": "Tom?"}
    chat = {"messages": [question, {"role": "assistant", "content": "No."}]}
    for row in ("Tom?", {"prompt": "Tom?", "completion": "No."}, {"prompt": [question]}, chat):
        assert tokenizer.decode(encode(row, 0), skip_special_tokens=True) == "user: Tom?\nSue:"
    assert tokenizer.decode(encode({"text": "Tom?"}, 0), skip_special_tokens=True) == "Tom?"


@pytest.mark.parametrize(
    ("rows", "changes", "cause"),
    [
        ([], {}, "no prompts"),
        ([{"question": "?"}], {}, "needs one of"),
        (["Tom"], {}, "tokenizer"),
        ([{"input_ids": [99]}], {}, "beyond the parent's 24"),
        (Dataset.from_list(ROWS).to_iterable_dataset(), {}, "list or a Dataset"),
        (ROWS, {"lanes": "4"}, "do not apply to a drafter.*lanes"),
    ],
)
def test_bad_input_is_refused_at_once(tmp_path, rows, changes, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        trainer_for(tmp_path, rows=rows, **changes)


def command(folder, tokenizer, rows):
    (folder / "prompts.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    flags = ["--model", save_parent(folder / "parent", "llama", tokenizer), "--data", str(folder / "prompts.jsonl")]
    flags += ["--output-dir", str(folder / "run"), "--max-steps=3", "--max-new-tokens=6", "--validation-size=3"]
    return ["train-drafter", *flags, "--per-device-train-batch-size=2", "--bf16=false", "--use-cpu", "--json"]


@pytest.mark.parametrize(
    ("row", "flags"),
    [
        (lambda text: {"prompt": text, "kind": "story"}, []),
        (lambda text: {"messages": [{"role": "user", "content": text}]}, ["--load-in-4bit"]),
    ],
    ids=["prompts", "chats for a quantised parent"],
)
def test_the_command_needs_only_prompts_and_writes_a_card_whose_code_runs(tmp_path, tokenizer, capsys, row, flags):
    code = main(command(tmp_path, tokenizer, [row(story) for story in STORIES[:12]]) + flags)
    out, err = capsys.readouterr()
    assert code == 0, err
    assert json.loads(out)["eval_tokens_per_call"] >= 1
    card = ModelCard.load(tmp_path / "run/README.md").text
    assert "eval_tokens_per_call_sampled" in card
    exec(card.split("```python")[1].split("```")[0], {})
    assert KLFlowDrafter.from_pretrained(tmp_path / "run").token_counts.sum() > 0


@pytest.mark.xdist_group("processes")
def test_two_processes_share_the_prompts(tmp_path, tokenizer):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    flags = command(tmp_path, tokenizer, [{"prompt": story} for story in STORIES[:16]])
    env = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2]), "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    env |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo"}
    runs = [
        subprocess.Popen(
            [sys.executable, "-m", "hf_klflow", *flags],
            env=env | {"RANK": rank, "LOCAL_RANK": rank},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank in "01"
    ]
    for run in runs:
        output = run.communicate(timeout=900)[0]
        assert run.returncode == 0, output[-4000:]
    # Three steps of two answers on each process. An answer that does not end early has six tokens.
    assert 3 * 2 * 6 < load_file(tmp_path / "run/model.safetensors")["token_counts"].sum() <= 2 * 3 * 2 * 6
