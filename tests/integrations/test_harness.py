import math

import pytest
import torch
import transformers
from integrations.clients import write_tasks
from kit import busy_model
from lm_eval import evaluate
from lm_eval.api.instance import Instance
from lm_eval.api.registry import get_model
from lm_eval.tasks import TaskManager
from parents import converted, lay_out, tiny_parent

from hf_klflow.integrations.harness import KLFlowLM

pytestmark = pytest.mark.filterwarnings("ignore:This converted model")


def ask(lm, kind, *arguments):
    return getattr(lm, kind)([Instance(kind, {}, entry, index) for index, entry in enumerate(arguments)])


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gpt2", "batch_size=3"),
        ("llama", "batch_size=3"),
        ("gpt2", "batch_size=3,max_length=12,add_bos_token=True,trust_remote_code=True,think_end_token=a"),
    ],
)
def test_untrained_conversion_gets_the_harnesss_own_answers_for_its_parent(family, options, tmp_path, tokenizer):
    tokenizer.add_bos_token = family == "llama"
    for part in (tiny_parent(family), tokenizer):
        part.save_pretrained(tmp_path / "parent")
    write_tasks(tmp_path / "tasks")
    manager, answers = TaskManager(include_path=str(tmp_path / "tasks"), include_defaults=False), []
    for kind in ("hf", "klflow"):
        lm = get_model(kind).create_from_arg_string(f"pretrained={tmp_path / 'parent'},device=cpu,{options}")
        samples = evaluate(lm, manager.load(["my_choices", "my_texts", "my_answers"]), bootstrap_iters=0)["samples"]
        answers.append({name: [row["filtered_resps"] for row in rows] for name, rows in samples.items()})
    written = [answer.pop("my_answers") for answer in answers]
    assert written[1] == written[0] and any(text for (text,) in written[0])
    torch.testing.assert_close(answers[1], answers[0], atol=1e-3, rtol=1e-5)
    assert lm.get_model_info()["likelihood"] == "exact"


@pytest.mark.parametrize(
    ("family", "layout", "settings", "exact"),
    [
        ("llama", {"start_token_id": 0}, {}, True),
        ("llama", {"start_token_id": 0, "answer_tokens": 8}, {}, True),
        ("llama", {"end_token_id": 0, "lane_tokens": 4}, {"tokens_per_step": 2}, False),
        ("bert", {}, {"sampler": "lanes"}, True),
    ],
    ids=str,
)
def test_trained_model_is_scored_by_its_nll(family, layout, settings, exact, tokenizer):
    model = lay_out(converted(family), **layout)
    lm = KLFlowLM(model, tokenizer, **settings)
    context, whole = (torch.tensor([tokenizer.encode(text)]) for text in ("Tom found", "Tom found a red hat."))
    labels = whole.masked_fill(torch.arange(whole.shape[1]) < context.shape[1], -100)
    nats = model.nll(
        whole, labels=labels, tokenizer=tokenizer, tokens_per_step=settings.get("tokens_per_step", 1)
    ).item()
    assert ask(lm, "loglikelihood", ("Tom found", " a red hat.")) == [(pytest.approx(-nats, rel=1e-4), False)]
    assert lm.get_model_info()["likelihood"] == ("exact" if exact else "bound")


@pytest.mark.parametrize("make", [converted, busy_model])
def test_greedy_text_and_no_other_is_marked_as_greedy(make, tokenizer):
    model = make()
    lm, prompt = KLFlowLM(model, tokenizer, num_draws=1), [7, 8]
    greedy = model.generate(torch.tensor([prompt]), do_sample=False, max_new_tokens=3)[0, 2:].tolist()
    pairs = [(prompt, greedy), (prompt, [*greedy[:2], (greedy[2] + 1) % 300])]
    assert [flag for _, flag in lm.scorer.score(pairs)] == [True, False]


def test_bound_of_a_model_that_knows_nothing_is_log_vocabulary_for_each_token(tokenizer):
    model, text = busy_model(max_position_embeddings=16), "Tom found a red hat in the park. " * 6
    for tensor in (model.lm_head.weight.detach(), model.log_unigram):
        tensor.zero_()
    lm = KLFlowLM(model, tokenizer, num_draws=16)
    (total,) = ask(lm, "loglikelihood_rolling", (text,))
    assert -total / len(tokenizer.encode(text)) == pytest.approx(math.log(300), rel=0.15)
    assert lm.get_model_info()["likelihood"] == "bound"


def log_likelihood(parent, context, target):
    labels = torch.tensor([[-100] * len(context) + target])
    return pytest.approx(-parent(torch.tensor([context + target]), labels=labels).loss.item() * len(target), rel=1e-4)


@pytest.mark.parametrize("continuation", ["nd", "nd a ball"])
def test_continuation_that_joins_the_contexts_last_token_is_scored_whole(continuation, tokenizer):
    context, target = tokenizer.encode("Tom fou"), tokenizer.encode(continuation)
    assert tokenizer.encode("Tom fou" + continuation)[: len(context)] != context
    tokenizer.add_eos_token = True  # which must not come between the two
    ((value, _),) = ask(KLFlowLM(converted(busy=False), tokenizer), "loglikelihood", ("Tom fou", continuation))
    assert value == log_likelihood(tiny_parent(), context, target)


def test_line_end_that_joins_the_contexts_last_token_stays_in_the_context(tokenizer):
    tokenizer.add_tokens([":\n"])
    lm = KLFlowLM(converted(busy=False, vocab_size=301), tokenizer)
    expected = log_likelihood(tiny_parent(vocab_size=301), [*tokenizer.encode("Tom"), 300], tokenizer.encode("Sue"))
    assert ask(lm, "loglikelihood", ("Tom:\n", "Sue"))[0][0] == expected


def test_wordpiece_scores_the_joined_word_and_refuses_what_it_drops():
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "a", "wat", "water", "er"]
    lm = KLFlowLM(converted(busy=False), transformers.BertTokenizer(vocab={w: n for n, w in enumerate(words)}))
    assert ask(lm, "loglikelihood", ("a wat", "er"))[0][0] == log_likelihood(tiny_parent(), [2, 5], [7])
    with pytest.raises(ValueError, match="no token to score"):
        ask(lm, "loglikelihood", ("a", " "))


def test_max_length_bounds_the_flow_too_and_leaves_the_callers_model_alone(tokenizer):
    model, text = busy_model(), "Tom found a red hat in the park. " * 3
    short = KLFlowLM(busy_model(max_position_embeddings=8), tokenizer, num_draws=1)
    limited = KLFlowLM(model, tokenizer, num_draws=1, max_length=8)
    assert ask(limited, "loglikelihood_rolling", (text,)) == ask(short, "loglikelihood_rolling", (text,))
    assert model.config.max_position_embeddings == 32


def test_a_tasks_max_length_counts_its_context(tokenizer):
    lm = KLFlowLM(converted(), tokenizer)
    by_total, by_budget = ask(lm, "generate_until", ("~~~", {"max_length": 5}), ("~~~", {"max_gen_toks": 2}))
    assert by_total == by_budget


def test_automatic_batches_shrink_until_they_fit(tokenizer):
    model, pairs = converted(), [("Tom", " found" * count) for count in range(1, 6)]
    expected = [value for value, _ in ask(KLFlowLM(model, tokenizer), "loglikelihood", *pairs)]

    def hold_two(module, inputs):
        if len(inputs[0]) > 2:
            raise torch.OutOfMemoryError("CUDA out of memory.")

    model.register_forward_pre_hook(hold_two)
    lm = KLFlowLM(model, tokenizer, batch_size="auto:4", max_batch_size=3)
    assert [value for value, _ in ask(lm, "loglikelihood", *pairs)] == pytest.approx(expected, rel=1e-4)


def test_template_gets_its_arguments(tokenizer):
    tokenizer.chat_template = "{{ enable_thinking }} {{ mood }}"
    lm = KLFlowLM(converted(), tokenizer, enable_thinking=False, chat_template_args={"mood": "glad"})
    assert lm.apply_chat_template([{"role": "user", "content": "Tom"}]) == "False glad"


def test_mistakes_are_named(tokenizer):
    with pytest.raises(ValueError, match="Did you mean tokens_per_step"):
        KLFlowLM(busy_model(), tokenizer, token_per_step=2)
    with pytest.raises(ValueError, match="'many'"):
        KLFlowLM(busy_model(), tokenizer, batch_size="many")
    with pytest.raises(ValueError, match="Name the adapter as pretrained"):
        KLFlowLM(busy_model(), tokenizer, peft="adapter", parallelize=False)
    with pytest.raises(ValueError, match="opens every text with its start token"):
        KLFlowLM(lay_out(converted(), start_token_id=0), tokenizer, add_bos_token=False)
    with pytest.raises(ValueError, match="no chat template"):
        KLFlowLM(busy_model(), tokenizer).chat_template(True)
