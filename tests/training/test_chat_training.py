"""What is learnt from chats and pairs: answers as their template writes them, special tokens, and marks."""

import json

import pytest
from chat_kit import CHATML, HARMONY, turn, with_trl_template, word_pieces
from datasets import Dataset
from kit import make_trainer, tiny_model
from parents import lay_out, tiny_parent
from peft import LoraConfig

from hf_klflow import KLFlowModel, KLFlowPipeline
from hf_klflow.text.codec import TextCodec
from hf_klflow.training.tokenizing.pairs import encode_pairs

QUESTION = [turn("system", "Be"), turn("user", "Tom?")]
PAIRS = [{"prompt": "Tom?", "completion": "Sue"}] * 2


def parent_for(tokenizer):
    return tiny_parent(vocab_size=len(tokenizer), max_position_embeddings=256)


def rows_of(trainer):
    decode = trainer.processing_class.decode
    return [(decode(row["prompt"]), decode(row["tokens"])) for row in trainer.train_dataset.rows]


def learnt_from(tokenizer, answer, **columns):
    rows = [{"messages": [*QUESTION, answer], **columns}]
    [(prompt, tokens, note)] = encode_pairs(rows, TextCodec(tokenizer), chat=True)
    return tokenizer.decode(prompt), tokens and tokenizer.decode(tokens), note


def rendered(tokenizer, chat, **arguments):
    return tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True, **arguments)


@pytest.mark.parametrize(
    ("template", "plain", "reasoned", "arguments"),
    [
        ("qwen3", "<think>\n\n</think>\n\nSue", "<think>\nHm\n</think>\n\nSue", {}),
        ("qwen3_5_think", "\n</think>\n\nSue", "Hm\n</think>\n\nSue", {}),
        ("qwen3_5_nothink", "Sue", "Hm\n</think>\n\nSue", {"enable_thinking": True}),
        ("deepseek_r1_distill", "\n</think>\n\nSue", "Hm\n</think>\n\nSue", {}),
        ("glm4_7", "</think>Sue", "Hm</think>Sue", {}),
        ("gemma4", "Sue", "<|channel>thought\nHm\n<channel|>Sue", {}),
        ("mistral_large_4", "Sue", "[THINK]Hm[/THINK]Sue", {}),
        (
            "gptoss",
            "<|channel|>final<|message|>Sue",
            "<|channel|>analysis<|message|>Hm<|end|><|start|>assistant<|channel|>final<|message|>Sue",
            {},
        ),
    ],
    ids=lambda value: value[:15] if isinstance(value, str) else "",
)
def test_answer_is_learnt_as_its_template_writes_it(tokenizer, template, plain, reasoned, arguments):
    with_trl_template(tokenizer, template, ["<think>", "</think>"] if template == "qwen3" else ())
    assert learnt_from(tokenizer, turn("assistant", "Sue")) == (rendered(tokenizer, QUESTION), plain, "")
    for answer in (turn("assistant", "Sue", reasoning_content="Hm"), turn("assistant", "<think>Hm</think>\nSue")):
        assert learnt_from(tokenizer, answer) == (rendered(tokenizer, QUESTION, **arguments), reasoned, "")


@pytest.mark.parametrize(("template", "answer"), [("llama3", "Sue"), ("mistral", " Sue "), ("smolvlm", " Sue ")])
def test_reasoning_for_which_a_template_has_no_place_is_counted(tokenizer, template, answer):
    prompt, learnt, note = learnt_from(with_trl_template(tokenizer, template), turn("assistant", "Sue ", thinking="Hm"))
    assert "Tom?" in prompt and learnt == answer and "without its reasoning" in note


def test_row_can_turn_thinking_off_and_unfinished_reasoning_is_dropped(tokenizer):
    with_trl_template(tokenizer, "qwen3")
    off = {"enable_thinking": False}
    expected = rendered(tokenizer, QUESTION, **off), "Sue", ""
    assert learnt_from(tokenizer, turn("assistant", "Sue"), chat_template_kwargs=off) == expected
    assert learnt_from(tokenizer, turn("assistant", "<think>Hm"))[1:] == (
        None,
        "dropped: the assistant's turn is reasoning with no answer after it",
    )


def test_what_is_learnt_comes_back_from_the_pipeline(tmp_path, tokenizer):
    tokenizer.add_tokens(["<food>", *HARMONY], special_tokens=True)
    tokenizer.chat_template = (  # gpt-oss's marks, without its long system message
        "{% for m in messages %}<|start|>{{ m.role }}{% if m.thinking %}<|channel|>analysis<|message|>{{ m.thinking }}"
        "<|end|><|start|>assistant<|channel|>final{% endif %}<|message|>{{ m.content }}<|end|>{% endfor %}"
        "{% if add_generation_prompt %}<|start|>assistant{% endif %}"
    )
    tokenizer.add_tokens(["assistant", "analysis", "final"])
    chat = [turn("user", "Tom"), turn("assistant", "a<food>", reasoning_content="b")]
    model = tiny_model(vocab_size=len(tokenizer))
    trainer = make_trainer(model, tmp_path, [{"messages": chat}] * 8, tokenizer, max_steps=50, masked_share=1.0)
    assert trainer.train_dataset.rows[0]["tokens"][-1] == tokenizer.convert_tokens_to_ids("<food>")
    trainer.train()
    assert KLFlowPipeline(model.eval(), tokenizer)(chat[:1], seed=0) == [{"generated_text": chat}]


def test_pairs_reach_a_chat_parent_through_its_template_and_so_do_descriptions(tmp_path, tokenizer):
    with_trl_template(tokenizer, "qwen3", CHATML)
    prompt = rendered(tokenizer, QUESTION[1:])
    rows = [PAIRS[0], {"prompt": prompt, "completion": "Ben"}]
    trainer = make_trainer(parent_for(tokenizer), tmp_path, rows, tokenizer, tasks="answer=1,spans=1")
    assert rows_of(trainer) == [(prompt, "<think>\n\n</think>\n\nSue"), (prompt, "Ben")]
    pipe = KLFlowPipeline(trainer.model, tokenizer)
    assert pipe.preprocess("Tom?")["request"].pieces == [tokenizer.encode(prompt)]
    assert pipe.preprocess("a <mask>", description="Tom?")["request"].description == tokenizer.encode(prompt)


@pytest.mark.parametrize("chat", [False, True])
def test_model_that_answers_keeps_its_way_of_being_prompted(tmp_path, tokenizer, chat):
    with_trl_template(tokenizer, "qwen3", CHATML)
    model = lay_out(KLFlowModel.from_language_model(parent_for(tokenizer)), answer_tokens=4, chat=chat, trained=True)
    prompt = rows_of(make_trainer(model, tmp_path, PAIRS, tokenizer))[0][0]
    assert prompt == (rendered(tokenizer, QUESTION[1:]) if chat else "Tom?")


def test_released_checkpoint_that_was_trained_without_the_template_resumes(tmp_path, tokenizer):
    def trainer(folder, **arguments):
        extra = {"peft_config": LoraConfig(r=1)}
        return make_trainer(parent_for(tokenizer), tmp_path / folder, PAIRS, tokenizer, extra=extra, **arguments)

    trainer("run", max_steps=1, save_strategy="steps", save_steps=1).train()
    checkpoint = tmp_path / "run/checkpoint-1"
    config = checkpoint / "klflow/config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"format_version": 2}))
    with_trl_template(tokenizer, "qwen3")
    for resumed in (trainer("run", max_steps=2), trainer("other", max_steps=2, resume_from_checkpoint=str(checkpoint))):
        assert rows_of(resumed)[0] == ("Tom?", "Sue") and resumed.train(str(checkpoint)).global_step == 2
    assert rows_of(trainer("run", overwrite_output_dir=True))[0][0] == rendered(tokenizer, QUESTION[1:])


@pytest.mark.parametrize("streaming", [False, True])
def test_characters_that_the_tokenizer_cannot_spell_are_counted(tmp_path, caplog, streaming):
    tokenizer = word_pieces("Tom Sue é")
    dataset = Dataset.from_dict({"text": ["Tom 😀\nSue é", "Tom", "😀 猫"]})
    dataset = dataset.to_iterable_dataset() if streaming else dataset
    trainer = make_trainer(tiny_model(), tmp_path, dataset, tokenizer)
    if streaming:
        trainer.train_dataset.report()
    assert "3 characters that the tokenizer cannot spell" in caplog.text and "'😀' (2), '猫' (1)" in caplog.text


def test_byte_that_a_tokenizer_lacks_is_counted_once_in_a_chat(tmp_path, tokenizer, caplog):
    core = json.loads(tokenizer.backend_tokenizer.to_str())
    core["model"]["vocab"]["unused"] = core["model"]["vocab"].pop("ð")  # the first byte of an emoji
    (tmp_path / "tokenizer.json").write_text(json.dumps(core))
    tokenizer = type(tokenizer)(tokenizer_file=str(tmp_path / "tokenizer.json"), eos_token=tokenizer.eos_token)
    chat = [turn("user", "😀é"), turn("assistant", "a"), turn("user", "b"), turn("assistant", "c")]
    make_trainer(tiny_model(), tmp_path, [{"messages": chat}], tokenizer)
    assert "1 character that the tokenizer cannot spell" in caplog.text


def test_marks_of_a_dataset_that_no_reader_has_seen_are_honoured(tmp_path, tokenizer, caplog):
    def chat(answer, **marks):
        return {"messages": [turn("user", answer), turn("assistant", answer)], **marks}

    def learnt(rows):
        trainer = make_trainer(tiny_model(max_position_embeddings=64), tmp_path, rows, tokenizer)
        return [answer for _, answer in rows_of(trainer)]

    context = chat("d")["messages"] + chat("e")["messages"]
    context[1]["loss_mask"] = False
    rows = [chat("a"), chat("b", label=False), chat("c", images=["cat.png"]), {"messages": context}]
    assert learnt([*rows, chat("f", images=[], label=True)]) == ["a", "e", "f"]
    assert "1 row dropped: marked by 'label'" in caplog.text and "1 row dropped: 'images' is not text" in caplog.text
    parts = [[{"text": "g", "weight": weight}, {"text": "h", "weight": 0}] for weight in (0, 1)]
    assert learnt([*map(chat, parts), chat([{"text": "i"}])]) == ["i"] and "only a part" in caplog.text
    assert learnt([PAIRS[0], {"prompt": "a", "completion": "b", "loss_weight": 0.0}]) == ["Sue"]
    [packed] = learnt([{"text": "a", "label": False}, {"text": "b", "weight": 0}])
    assert packed == "<|endoftext|>a<|endoftext|>"
