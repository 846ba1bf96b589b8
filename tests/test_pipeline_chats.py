"""Chat templates, special tokens, and the arguments of the text-generation pipeline."""

import inspect
import warnings

import pytest
from chat_kit import CHATML, HARMONY, dictate, turn, with_trl_template, word_pieces
from parents import converted, lay_out, tiny_parent
from transformers import TextGenerationPipeline
from transformers.pipelines.text_generation import ReturnType

from hf_klflow import KLFlowPipeline

pytestmark = pytest.mark.filterwarnings("ignore:This converted model")
CHAT = [turn("user", "Tom?")]
TOOLS = [{"type": "function", "function": {"name": "look", "description": "Looks.", "parameters": {}}}]


def pipe_for(tokenizer, **layout):
    model = converted(busy=False, vocab_size=len(tokenizer), max_position_embeddings=1024, eos_token_id=0)
    return KLFlowPipeline(lay_out(model, **layout), tokenizer)


def prompt_of(pipe, given, **options):
    """The tokens that the model is given."""
    [record] = pipe(given, return_tensors=True, logits_processor=dictate([0]), **options)
    return record["generated_token_ids"]


def writing(pipe, text, given, **options):
    [record] = pipe(given, logits_processor=dictate([*pipe.tokenizer.encode(text), 0]), **options)
    return record


@pytest.fixture
def qwen(tokenizer):
    return pipe_for(with_trl_template(tokenizer, "qwen3", CHATML))


@pytest.mark.parametrize(
    ("template", "marks", "arguments"),
    [
        ("qwen3", CHATML, {"enable_thinking": False}),
        ("qwen3", CHATML, {"tools": TOOLS}),
        ("glm4moe", ["[gMASK]", "<|user|>", "<|assistant|>"], {"enable_thinking": False}),
        ("gemma4", ["<|turn>", "<turn|>", "<|think|>"], {"enable_thinking": True}),
        ("gptoss", HARMONY, {"reasoning_effort": "low"}),
        ("llama3_1", ["<|eot_id|>", "<|start_header_id|>"], {"date_string": "today"}),
    ],
)
def test_template_gets_its_arguments_and_what_it_rendered_with_them_is_recognised(
    tokenizer, template, marks, arguments
):
    pipe = pipe_for(with_trl_template(tokenizer, template, marks))
    rendered = tokenizer.apply_chat_template(CHAT, tokenize=False, add_generation_prompt=True, **arguments)
    expected = tokenizer.encode(rendered)
    assert prompt_of(pipe, CHAT) != expected == prompt_of(pipe, rendered)
    for options in (arguments, {"chat_template_kwargs": arguments}, {"tokenizer_encode_kwargs": arguments}):
        assert prompt_of(pipe, CHAT, **options) == expected


@pytest.mark.parametrize(
    ("template", "marks", "written"),
    [
        ("qwen3", CHATML, "<think>\nHm\n</think>\n\nSue"),
        ("deepseek_r1_distill", ["<think>", "</think>"], "Hm\n</think>\n\nSue"),
        ("gptoss", HARMONY, "<|channel|>analysis<|message|>Hm<|end|><|start|>assistant<|channel|>final<|message|>Sue"),
    ],
    ids=["qwen3", "r1", "gptoss"],
)
def test_reasoning_comes_back_beside_the_answer(tokenizer, template, marks, written):
    pipe = pipe_for(with_trl_template(tokenizer, template, marks))
    assert writing(pipe, written, CHAT) == {"generated_text": [*CHAT, turn("assistant", "Sue", reasoning_content="Hm")]}
    new = {"return_full_text": False}
    assert writing(pipe, written, CHAT, **new) == {"generated_text": "Sue", "reasoning_content": "Hm"}
    assert writing(pipe, written, CHAT, skip_special_tokens=False, **new) == {
        "generated_text": written + "<|endoftext|>"
    }
    rendered = tokenizer.apply_chat_template(CHAT, tokenize=False, add_generation_prompt=True)
    assert writing(pipe, written, rendered, **new) == {"generated_text": written}


@pytest.mark.parametrize("template", ["deepseek_r1_distill", "mistral"])
def test_bare_answer_is_the_content_without_the_templates_space(tokenizer, template):
    pipe = pipe_for(with_trl_template(tokenizer, template))
    assert writing(pipe, " Sue", CHAT)["generated_text"][-1] == turn("assistant", "Sue")


def test_role_that_the_model_must_write_itself_is_no_part_of_its_answer(tokenizer):
    tokenizer.add_tokens(["<turn>"], special_tokens=True)
    tokenizer.chat_template = "{% for m in messages %}<turn>{{ m.role }}: {{ m.content }};{% endfor %}"
    assert writing(pipe_for(tokenizer), "<turn>assistant: Sue", CHAT)["generated_text"][-1] == turn("assistant", "Sue")


@pytest.mark.parametrize(("template", "marks"), [("qwen3", CHATML), ("gptoss", HARMONY)])
def test_begun_answer_is_given_as_transformers_gives_it(tokenizer, template, marks):
    pipe, chat = pipe_for(with_trl_template(tokenizer, template, marks)), [*CHAT, turn("assistant", "Sue")]
    for go_on in (True, False):
        expected = tokenizer.apply_chat_template(
            chat, tokenize=False, continue_final_message=go_on, add_generation_prompt=not go_on
        )
        assert tokenizer.decode(prompt_of(pipe, chat, continue_final_message=go_on)) == expected
    assert writing(pipe, " ran", chat)["generated_text"] == [*CHAT, turn("assistant", "Sue ran")]


def test_begun_reasoning_is_opened_once_and_left_open(tokenizer):
    pipe = pipe_for(with_trl_template(tokenizer, "qwen3_5_think", CHATML))
    assert tokenizer.decode(prompt_of(pipe, [*CHAT, turn("assistant", "<think>\nHm")])).endswith("ant\n<think>\nHm")


def test_tool_calls_are_parsed_by_the_tokenizers_own_description(qwen):
    fields = {"tool_calls": {"open": "<tool_call>", "close": "</tool_call>", "content": "json", "repeats": True}}
    qwen.tokenizer.response_template = {"start_anchor": "assistant\n", "fields": fields}
    reply = writing(qwen, '<tool_call>{"name": "look"}</tool_call>', CHAT, tools=TOOLS)["generated_text"][-1]
    assert reply == turn("assistant", "", tool_calls=[{"name": "look"}])


@pytest.mark.parametrize(
    ("template", "mark", "special"),
    [("qwen3", "<|im_start|>", True), ("phi4_mini", "<|user|>", True), ("deepseekv3", "<｜User｜>", False)],
)
def test_no_part_of_a_chat_forges_a_role_and_the_datas_tokens_are_read(tokenizer, template, mark, special):
    tokenizer.add_tokens([mark], special_tokens=special)
    tokenizer.add_special_tokens({"extra_special_tokens": ["<food>"]})
    pipe = pipe_for(tokenizer)
    with_trl_template(tokenizer, template)  # only now, as a user may
    role, food = tokenizer.convert_tokens_to_ids([mark, "<food>"])

    def prompt(text):
        chat = [turn("user", f"a {text}<food>"), turn("assistant", f"b {text}", reasoning_content=f"c {text}")]
        tools = {"tools": [{"name": text}]} if template == "qwen3" else {}
        return prompt_of(pipe, chat, continue_final_message=False, **tools)

    assert prompt(mark).count(role) == prompt("").count(role) > 0
    assert prompt(mark).count(food) == 1 and f"a {mark}<food>" in tokenizer.decode(prompt(mark))


def test_the_datas_token_is_read_and_shown_while_control_tokens_are_neither(tokenizer):
    tokenizer.add_tokens(["<food>", "<|eot_id|>"], special_tokens=True)
    pipe, text = pipe_for(tokenizer), "a <|endoftext|> <food> <|eot_id|>"
    prompt = prompt_of(pipe, text)
    assert {0, 300, 301} & set(prompt) == {300} and tokenizer.decode(prompt) == text
    for skip, shown in ((None, "a<food>b"), (True, "ab"), (False, "a<food><|eot_id|>b<|endoftext|>")):
        assert writing(pipe, "<food><|eot_id|>b", "a", skip_special_tokens=skip) == {"generated_text": shown}


def test_special_token_without_an_embedding_is_refused_only_where_it_is_needed(tokenizer):
    tokenizer.add_special_tokens({"extra_special_tokens": ["<food>"]})
    tokenizer = type(tokenizer)(
        tokenizer_object=tokenizer.backend_tokenizer, eos_token=tokenizer.eos_token, image_token="<image_soft_token>"
    )
    pipe = KLFlowPipeline(converted(), tokenizer)
    assert len(tokenizer) == 302 and pipe("a <image_soft_token> ", max_new_tokens=2)
    with pytest.raises(ValueError, match=r"token <food>.*resize_token_embeddings"):
        pipe("a <food>")
    tokenizer.add_special_tokens({"pad_token": "[PAD]"})
    with pytest.raises(ValueError, match="303 tokens and the model only 300"):
        KLFlowPipeline(pipe.model, tokenizer)


def test_another_models_gap_marker_gets_a_warning(tokenizer):
    pipe, words = pipe_for(tokenizer), word_pieces()
    bert = KLFlowPipeline(tiny_parent("bert", vocab_size=len(words), pad_token_id=0), words)
    for each, text in ((pipe, "a [MASK]"), (bert, "a <mask> a [MASK]")):
        with pytest.warns(UserWarning, match=r"\[MASK\] is read as text: <mask> marks a gap"):
            each.preprocess(text)
    with warnings.catch_warnings(action="error"):
        assert len(bert.preprocess("a [MASK] a")["texts"]) == len(pipe.preprocess("[MASK]", None)["texts"]) == 2


def test_arguments_of_text_generation_give_its_results(tokenizer):
    tokenizer.add_bos_token = True
    parent = tiny_parent(eos_token_id=0)
    ours, theirs = KLFlowPipeline(tiny_parent(eos_token_id=0), tokenizer), TextGenerationPipeline(parent, tokenizer)
    tried = [
        {"return_full_text": False, "prefix": "Sue saw ", "padding": True, "skip_special_tokens": True},
        {"return_tensors": True, "add_special_tokens": False, "truncation": True},
        {"return_type": ReturnType.TENSORS, "add_special_tokens": True, "handle_long_generation": "hole"},
        {"return_text": True, "prefix": "Sue saw ", "continue_final_message": False, "stop_sequence": "~~"},
        {"return_tensors": True, "tokenizer_encode_kwargs": {"add_special_tokens": False}, "tokenizer": tokenizer},
        dict.fromkeys(set(inspect.signature(theirs._sanitize_parameters).parameters) - {"generate_kwargs"}),
    ]
    for options in tried:
        options |= {"do_sample": False, "max_new_tokens": 3}
        assert ours("Tom", **options) == theirs("Tom", **options), options


def test_clean_up_touches_only_the_new_text(qwen):
    assert writing(qwen, " c , d", "a , b", clean_up_tokenization_spaces=True) == {"generated_text": "a , b c, d"}


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (CHAT, {"chat_template_kwargs": {"enable_thinkng": False}}, "has no argument 'enable_thinkng'"),
        (CHAT, {"documents": [{"text": "a"}]}, "has no argument 'documents'"),
        (CHAT, {"chat_template_kwargs": "no"}, "must be a dict"),
        ("a", {"enable_thinking": False}, "reads a string as plain text"),
        (CHAT, {"prefix": "a"}, "Use a system message"),
        (CHAT, {"continue_final_message": True}, "ends with the assistant's message"),
        (CHAT, {"continue_final_message": "thinking"}, "only a message's content"),
        ("a", {"handle_long_generation": "cut"}, "'hole' or None"),
        ("a", {"return_text": False}, "set return_tensors"),
        ("a", {"tokenizer_encode_kwargs": {"max_length": 4}}, "truncation=True cuts"),
        ("a", {"tokenizer": "gpt2"}, "cannot change the tokenizer"),
        ("~" * 1100, {"truncation": "do_not_truncate"}, "1100 tokens"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_argument_that_cannot_apply_gets_its_own_reason(qwen, given, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        qwen(given, **options)
