import json

import pytest
from datasets import Dataset
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from kit import busy_model, tiny_model
from transformers import pipeline
from transformers.pipelines.pt_utils import KeyDataset

from hf_klflow import BUNDLED_MODEL, KLFlowPipeline
from hf_klflow.text.canvas import ANSWER, GAP, PROMPT, TEXT

TASK = "kl-flow-generation"
PROMPTS = ["Tom found a", "", "Lily was <mask> glad.", "Tom found a", "Sue found a red hat in the"]
CHAT = [{"role": "user", "content": "Tom?"}]


def make_pipe(tokenizer, length=64, **layout):
    layout = {"start_token_id": 0, "end_token_id": 0, "gap_tokens": 5, **layout}
    model = busy_model(canvas_layout=layout, max_position_embeddings=length, self_conditioning=True)
    return pipeline(TASK, model=model, tokenizer=tokenizer, num_inference_steps=3, max_new_tokens=6)


def roles_seen_by(pipe):
    roles = []
    pipe.model.embed_roles.register_forward_pre_hook(lambda _, args: roles.append(args[0][0].tolist()))
    return roles


@pytest.fixture
def pipe(tokenizer):
    return make_pipe(tokenizer)


def test_results_have_the_shape_of_text_generations(pipe):
    ((key, full),) = pipe("Tom found", seed=0)[0].items()
    new = pipe("Tom found", seed=0, return_full_text=False)[0]["generated_text"]
    assert key == "generated_text" and new and full == "Tom found" + new
    assert [len(records) for records in pipe(["a", "b", "c"], num_return_sequences=2)] == [2, 2, 2]
    assert pipe([]) == []


def test_batch_size_and_the_kind_of_container_change_nothing(pipe):
    options = {"seed": 3, "num_return_sequences": 2}
    expected = pipe(PROMPTS, **options)
    assert expected[0] != expected[3]
    assert all(records[0]["generated_text"].startswith(p[:8]) for p, records in zip(PROMPTS, expected, strict=True))
    column = Dataset.from_dict({"text": PROMPTS})
    for inputs, size in (
        (PROMPTS, 2),
        (tuple(PROMPTS), 8),
        (iter(PROMPTS), 3),
        (KeyDataset(column, "text"), 4),
        (column["text"], 5),
    ):
        assert list(pipe(inputs, batch_size=size, **options)) == expected


def test_space_at_the_end_of_a_prompt_goes_to_the_next_word(pipe):
    options = {"seed": 2, "return_tensors": True, "num_return_sequences": 16, "top_k": 0}
    bare, spaced = ([record["generated_token_ids"] for record in pipe(text, **options)] for text in ("Tom", "Tom "))
    size = len(pipe.tokenizer.encode("Tom"))
    assert {tuple(ids[:size]) for ids in spaced} == {tuple(bare[0][:size])}
    assert all(pipe.tokenizer.decode(ids[size:])[0].isspace() for ids in spaced if ids[size:])
    assert not all(pipe.tokenizer.decode(ids[size:])[0].isspace() for ids in bare if ids[size:])


def test_chat_that_ends_with_the_assistant_is_continued(tokenizer):
    pipe = make_pipe(tokenizer, answer_tokens=6, chat=True)
    roles = roles_seen_by(pipe)
    question, answer = pipe([*CHAT, {"role": "assistant", "content": "~~"}])[0]["generated_text"]
    assert [question] == CHAT and answer["content"].startswith("~~") and len(answer["content"]) > 2
    assert roles[0].count(ANSWER) == 2 + 6


def test_pipeline_and_generate_agree(pipe, tokenizer):
    ids = pipe.model.generate(
        **tokenizer("Tom found", return_tensors="pt"), num_inference_steps=3, max_new_tokens=6, seed=1
    )
    assert pipe("Tom found", seed=1, return_tensors=True) == [{"generated_token_ids": ids[0].tolist()}]


context = st.lists(
    st.sampled_from([" ", "\t", "\r\n", "😀", "é", "wo", "<|endoftext|>", "<", "\0"]) | st.characters(codec="utf-8"),
    max_size=4,
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(pieces=st.lists(context.map("".join), min_size=2, max_size=5))
def test_context_survives_infilling_byte_for_byte(tokenizer, pieces):
    (record,) = make_pipe(tokenizer, length=300)("<mask>".join(pieces), seed=0)
    assert len(record["fills"]) == len(pieces) - 1
    assert record["generated_text"] == "".join(p + f for p, f in zip(pieces, [*record["fills"], ""], strict=True))


def test_gap_marker_can_be_changed_or_turned_off(pipe):
    (record,) = pipe("a <mask> b @@ c", gap_marker="@@")
    assert record["generated_text"] == f"a <mask> b {record['fills'][0]} c"
    assert pipe("a <mask>", gap_marker=None, seed=0)[0].keys() == {"generated_text"}


def test_description_reaches_the_model_and_stays_out_of_the_text(pipe):
    roles = roles_seen_by(pipe)
    (record,) = pipe("x <mask>y", description="~~~")
    assert roles[0] == [PROMPT] * 3 + [TEXT] * 2 + [GAP] * 5 + [TEXT]
    assert record["generated_text"] == f"x {record['fills'][0]}y"


def test_many_gaps_are_all_filled_and_a_description_that_leaves_no_room_is_refused(pipe):
    assert [len(pipe("a<mask>" * count)[0]["fills"]) for count in (20, 40)] == [20, 40]
    with pytest.raises(ValueError, match="description has 80 tokens"):
        pipe("a<mask>", description="~" * 80)


def test_chat_goes_through_the_template_that_the_model_was_trained_with(tokenizer):
    chatty, plain = (make_pipe(tokenizer, answer_tokens=6, chat=chat) for chat in (True, False))
    answer = plain("User: Tom?\nAssistant:", seed=0, return_full_text=False)[0]["generated_text"]
    assert chatty(CHAT, seed=0) == [{"generated_text": [*CHAT, {"role": "assistant", "content": answer}]}]
    assert chatty("Tom?", seed=0, return_full_text=False) == [{"generated_text": answer}]
    assert plain(CHAT, seed=0, return_full_text=False) == plain("Tom?", seed=0, return_full_text=False)
    assert len(chatty([CHAT, CHAT], batch_size=2)) == 2


@pytest.mark.parametrize("layout", [{}, {"answer_tokens": 6}])
def test_long_prompt_is_refused_unless_truncation_is_asked_for(tokenizer, layout):
    pipe, prompt = make_pipe(tokenizer, **layout), "~" * 100
    with pytest.raises(ValueError, match=r"100 tokens and this model holds [56]\d.*truncation=True"):
        pipe(prompt)
    assert pipe(prompt, truncation=True)[0]["generated_text"].startswith(prompt)


def test_prompt_that_leaves_an_answer_less_room_than_in_training_is_too_long(tokenizer):
    pipe = make_pipe(tokenizer, answer_tokens=6)  # of 64 positions, the start token and the slot leave 57
    assert pipe("~" * 57, seed=0, return_full_text=False) == pipe(
        "~" * 60, seed=0, return_full_text=False, truncation=True
    )
    with pytest.raises(ValueError, match="58 tokens and this model holds 57"):
        pipe("~" * 58)


def test_saved_pipeline_reloads_without_remote_code_or_local_paths(pipe, tmp_path):
    pipe.save_pretrained(tmp_path)
    assert BUNDLED_MODEL not in json.dumps(json.loads((tmp_path / "config.json").read_text()))
    loaded = pipeline(TASK, model=tmp_path)
    assert type(loaded) is KLFlowPipeline
    assert loaded(PROMPTS, seed=0, num_inference_steps=3, max_new_tokens=6) == pipe(PROMPTS, seed=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vocab_size": 100}, "300 tokens and the model only 100"),
        ({"canvas_layout": {"end_token_id": 7}}, "end token has id 0"),
        ({"vocab_size": 900, "canvas_layout": {"end_token_id": 0, "tokenizer_size": 900}}, "trained with one of 900"),
    ],
)
def test_tokenizer_that_does_not_fit_is_refused(tokenizer, changes, message):
    with pytest.raises(ValueError, match=message):
        pipeline(TASK, model=tiny_model(**changes), tokenizer=tokenizer)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ("a", {"num_beams": 2}, "no beam search"),
        ("a\ud800", {}, "not valid Unicode.*character 2"),
        ("a", {"gap_marker": ""}, "gap_marker is empty"),
        ("a", {"description": "x"}, "goes with gaps"),
        (["a"], {"batch_size": 0}, "batch_size"),
        (5, {}, "string or a list of chat messages"),
        (["a", None], {}, "NoneType"),
    ],
)
def test_bad_input_names_the_cause(pipe, given, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pipe(given, **options)
