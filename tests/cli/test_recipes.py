"""A recipe means what the same flags would."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from kit import STORIES

from hf_klflow.cli import build_parser, main, runs

PARSER = build_parser(["train"])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read(text, *flags):
        (path := tmp_path_factory.getbasetemp() / "recipe.yaml").write_text(text)
        runs.check(args := PARSER.parse_args(["train", str(path), "--data=a", "--output-dir=b", *flags]))
        return args

    return read


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("max_steps", "0100", 100),
        ("max_steps", "10_000", 10_000),
        ("learning_rate", "1e-3", 0.001),
        ("run_name", "1.10", "1.10"),
        ("run_name", "2026-01-02", "2026-01-02"),
        ("run_name", "1:30", "1:30"),
        ("run_name", "null", None),
        ("text_column", "no", "no"),
        ("eval_strategy", "no", "no"),
        ("eval_strategy", "false", "no"),
        ("resume", "yes", True),
        ("self_conditioning", "off", False),
        ("report_to", "[]", []),
        ("report_to", "[none]", ["none"]),
        ("sample_prompts", "[No, 007, 'a, b']", ["No", "007", "a, b"]),
        ("sample_prompts", "Yes", ["Yes"]),
        ("lanes", "{flow: 010, 4: 1e-1}", json.dumps({"flow": 10, "4": 0.1})),
        ("lr_scheduler_kwargs", "{a: no, b: '1', c: [text]}", json.dumps({"a": False, "b": "1", "c": ["text"]})),
    ],
)
def test_value_is_read_as_it_is_written(read, name, text, expected):
    assert getattr(read(f"{name}: {text}"), name) == expected


@given(st.from_regex(r"[0-9][0-9_.xeo]{0,5}|yes|No|ON|off|true", fullmatch=True))
def test_text_stays_text(read, text):
    assert read(f"run_name: {text}").run_name == text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("max_steps: 1\nmax_steps: 2", "sets max_steps twice"),
        ("max_steps: 1\nmax-steps: 2", "sets max_steps twice"),
        ("tasks: {spans: 1, spans: 2}", "sets spans twice"),
        ("model: [a, b]", "not a list"),
        ("resume: maybe", "resume cannot be 'maybe'"),
    ],
)
def test_what_has_no_one_meaning_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_flag_for_the_length_overrides_the_recipes_in_either_unit(read):
    args = read("max_steps: 99\nseed: 3", "--num-train-epochs=2")
    assert (args.max_steps, args.num_train_epochs, args.seed) == (None, 2, 3)


def test_recipe_without_a_length_trains_as_long_as_the_flags_do(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runs, "train_and_report", lambda trainer, *_: lengths.append(trainer.args.max_steps))
    (tmp_path / "stories.txt").write_text("\n".join(STORIES))
    (tmp_path / "recipe.yaml").write_text("data: stories.txt\noutput_dir: run\nreport_to: []")
    lengths = []
    assert main(["train", "recipe.yaml"]) == main(["train", "--data=stories.txt", "--output-dir=run"]) == 0
    assert lengths == [300, 300]
