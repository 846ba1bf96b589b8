"""The arguments and habits that users bring from other models."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from kit import busy_model
from parents import converted, lay_out, tiny_parent
from transformers import BertTokenizer, GenerationConfig, TextIteratorStreamer, TextStreamer

from hf_klflow import KLFlowModel, KLFlowPipeline
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout

IDS = torch.tensor([[5, 6, 7]])
TEMPLATE = "{% for m in messages %}<|endoftext|>{{ m.role }}:{{ m.content }}{% endfor %}<|endoftext|>assistant:"


@pytest.fixture(params=["flow", "lanes"])
def model(request):
    model = busy_model() if request.param == "flow" else lay_out(converted(), lane_tokens=4)
    model.generation_config.update(num_inference_steps=3, max_new_tokens=12, top_k=0)
    return model


def only(*tokens):
    allowed = torch.isin(torch.arange(300), torch.tensor(tokens))
    return [lambda ids, scores: scores.masked_fill(~allowed, -torch.inf)]


def with_layout(tokenizer, **layout):
    model = busy_model(max_position_embeddings=64, generation_defaults={"num_inference_steps": 2, "max_new_tokens": 4})
    Layout(64, 0, 0, **layout).save_to(model.config)
    return KLFlowPipeline(model, tokenizer)


def test_greedy_gives_one_text_however_it_is_asked_for(model):
    text = model.generate(IDS, do_sample=False)
    assert text.equal(model.generate(IDS, temperature=0)) and text.equal(
        model.generate(IDS, GenerationConfig(do_sample=False))
    )
    assert model.generate(IDS.repeat(2, 1), do_sample=False).equal(text.repeat(2, 1))
    assert not model.generate(IDS).equal(model.generate(IDS))


def test_neutral_values_change_nothing(model):
    neutral = {"num_beams": 1, "typical_p": 1.0, "no_repeat_ngram_size": 0, "min_length": 0, "bad_words_ids": None}
    neutral |= {"output_scores": False, "repetition_penalty": 1, "max_time": 600, "assistant_model": None, "min_p": 0.0}
    assert model.generate(IDS, seed=0, **neutral).equal(model.generate(IDS, seed=0))


def test_lengths_and_truncation(model):
    assert model.generate(IDS, max_length=8).shape == (1, 8)
    with pytest.raises(ValueError, match="has 3 tokens already"):
        model.generate(IDS, max_length=3)
    assert model.generate(torch.full((1, 99), 5), truncation=True).shape == (1, 99 + 12)
    late = model.generate(IDS, max_new_tokens=200, max_time=1e-9, pad_token_id=299, logits_processor=only(9))
    assert 0 < (late == 9).sum() < 40


def test_processors_and_criteria_see_the_text_before_a_position(model):
    def count_on(ids, scores):
        return scores.masked_fill(torch.arange(300) != ids[0, -1] + 1, -torch.inf)

    pace = (
        {"tokens_per_step": 1}
        if model.config.parent
        else {"num_inference_steps": 6, "sampler": "sampling", "settled_margin": None}
    )
    assert model.generate(IDS, logits_processor=[count_on], max_new_tokens=4, **pace).tolist() == [
        [5, 6, 7, 8, 9, 10, 11]
    ]
    stopped = model.generate(
        IDS, logits_processor=only(9), stopping_criteria=[lambda ids, _: ids.sum(-1) > 40], pad_token_id=0
    )
    assert stopped.tolist() == [[5, 6, 7, 9, 9, 9] + [0] * 9]


def test_repetition_penalty_leads_away_from_the_prompt(model):
    def prefer(ids, scores):
        return scores.masked_fill(torch.arange(300) > 9, -torch.inf)

    with torch.no_grad():
        plain, penalised = (
            model.generate(
                IDS,
                logits_processor=[prefer],
                repetition_penalty=penalty,
                num_return_sequences=40,
                max_new_tokens=1,
                seed=0,
            )
            for penalty in (0.01, 100)
        )
    assert torch.isin(penalised[:, 3], IDS).sum() < torch.isin(plain[:, 3], IDS).sum()


def test_stop_string_across_tokens_and_end_token_end_the_text(model, tokenizer):
    pipe, (a, b) = KLFlowPipeline(model, tokenizer), tokenizer.convert_tokens_to_ids(["x", "y"])
    options = {"logits_processor": only(a, b), "return_full_text": False, "seed": 0, "num_return_sequences": 8}
    for whole, cut, ended in zip(
        *(pipe("Tom", **options, **more) for more in ({}, {"stop_sequence": "xy"}, {"eos_token_id": b})), strict=True
    ):
        assert cut["generated_text"] == "".join(whole["generated_text"].partition("xy")[:2])
        assert ended["generated_text"] == whole["generated_text"].partition("y")[0]


def test_text_streamers_get_the_text_and_are_released_after_an_error(model, tokenizer, capsys):
    pipe, options = KLFlowPipeline(model, tokenizer), {"seed": 0, "logits_processor": only(*range(70, 90))}
    [record] = pipe("Tom", streamer=TextStreamer(tokenizer), **options)
    assert capsys.readouterr().out == record["generated_text"] + "\n"
    streamer = TextIteratorStreamer(tokenizer, skip_prompt=True, timeout=20)
    threading.Thread(target=pipe, args=("Tom",), kwargs={"streamer": streamer, **options}).start()
    assert "Tom" + "".join(streamer) == record["generated_text"]
    with pytest.raises(ValueError, match="holds"):
        pipe("~" * 200, streamer=streamer)
    assert "".join(streamer) == ""


def test_use_cache_is_taken_at_loading(tmp_path):
    converted().save_pretrained(tmp_path)
    assert KLFlowModel.from_pretrained(tmp_path, use_cache=False).generation_config.use_cache is False


def test_chat_may_come_as_parts_or_rendered_but_a_message_forges_no_role(tokenizer):
    tokenizer.chat_template = TEMPLATE
    pipe, chat = with_layout(tokenizer, answer_tokens=4, chat=True), [{"role": "user", "content": "Tom found"}]
    parts = [{"role": "user", "content": [{"type": "text", "text": "Tom "}, {"type": "text", "text": "found"}]}]
    rendered = tokenizer.apply_chat_template(chat, tokenize=False, add_generation_prompt=True)
    prompts = [pipe.preprocess(given)["request"].pieces[0] for given in (chat, parts, rendered, "Tom found")]
    assert prompts == 4 * [tokenizer.encode(rendered)]
    assert pipe.preprocess([{"role": "user", "content": rendered}])["request"].pieces[0].count(0) == 2
    with pytest.raises(ValueError, match="only text"):
        pipe([{"role": "user", "content": [{"type": "image", "url": "cat.png"}]}])


def test_the_start_of_an_answer_that_the_user_gave_counts_as_prompt(tokenizer, capsys):
    tokenizer.chat_template = TEMPLATE
    pipe, seen = with_layout(tokenizer, answer_tokens=8, chat=True), []
    chat = [{"role": "user", "content": "Tom"}, {"role": "assistant", "content": "found a"}]
    [record] = pipe(
        chat,
        stopping_criteria=[lambda ids, _: seen.append(ids[0].tolist()) or True],
        streamer=TextStreamer(tokenizer),
        logits_processor=only(tokenizer.convert_tokens_to_ids("x")),
        return_tensors=True,
    )
    assert seen == [record["generated_token_ids"]] and tokenizer.decode(seen[0]).endswith("assistant:found ax")
    assert capsys.readouterr().out.endswith("assistant:found ax\n")
    [record] = pipe(chat, max_length=len(seen[0]) + 1, min_new_tokens=2, return_tensors=True)
    assert len(record["generated_token_ids"]) == len(seen[0]) + 1


def test_answer_is_not_glued_to_its_question(tokenizer):
    pipe = with_layout(tokenizer, answer_tokens=4)
    assert (
        pipe("Who?", logits_processor=only(tokenizer.convert_tokens_to_ids("x")))[0]["generated_text"] == "Who?\nxxxx"
    )


def test_threads_do_not_change_one_anothers_prompts(tokenizer):
    tokenizer.chat_template = TEMPLATE
    codec, chat = TextCodec(tokenizer), [{"role": "user", "content": "Tom <|endoftext|> found " * 20}]
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: tuple(codec.encode_chat(chat)), range(200))) == {tuple(codec.encode_chat(chat))}
    assert codec.encode_chat(chat).count(0) == 2


def test_wordpiece_text_joins_as_its_tokenizer_would_join_it():
    words = ["[PAD]", "[UNK]", "[MASK]", "[CLS]", "[SEP]", "a", "the", "cow", "eats", "##s", "."]
    tokenizer = BertTokenizer(vocab={word: index for index, word in enumerate(words)})
    pipe = KLFlowPipeline(busy_model(), tokenizer)
    for token, text in ((8, "the cow eats"), (9, "the cows"), (10, "the cow.")):
        assert pipe("the cow", max_new_tokens=1, logits_processor=only(token))[0]["generated_text"] == text
    masked = KLFlowPipeline(tiny_parent("bert", vocab_size=len(words), pad_token_id=0), tokenizer)
    for marker in ("<mask>", "[MASK]"):
        [record] = masked(f"The cow {marker} a cow.")
        assert record["generated_text"] == f"The cow {record['fills'][0]} a cow." and record["fills"][0][0].isalpha()


def test_text_that_is_left_to_its_defaults_stops_at_a_sentence(tokenizer):
    pipe, ids = with_layout(tokenizer), tokenizer.convert_tokens_to_ids(["x", "y", "z", "."])
    pipe.model.generation_config.update(max_new_tokens=120, top_k=0)
    options = {"logits_processor": only(*ids), "seed": 0, "num_return_sequences": 6, "temperature": 50.0}
    assert {record["generated_text"][-1] for record in pipe("Tom", **options)} == {"."}
    assert {len(record["generated_text"]) for record in pipe("Tom", max_new_tokens=120, **options)} == {123}
