"""Every feature, as a function of a `Place` that returns what must be the same on any device.

To add one, write such a function with `@feature()`. The tests then run it on pretended devices, and
`tools/gpu_check.py` on real ones. Keep it under a tenth of a second or so: every run of the tests calls it five times.
"""

import importlib
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import torch
from peft import LoraConfig, PeftModel, get_peft_model
from torch import Tensor
from transformers import AutoModelForCausalLM, CompileConfig, PreTrainedModel, PrinterCallback

import hf_klflow
from device_checks.places import TEXTS, Place, new_folder, tokenizer
from hf_klflow import KLFlowDrafter, KLFlowDrafterConfig, KLFlowModel
from hf_klflow.flow.samplers import SAMPLERS

Work = Callable[[Place], object]
SHORT = {"max_new_tokens": 6, "min_new_tokens": 6, "seed": 0}
LANES = {"sampler": "lanes", "tokens_per_step": 2, "lane_tokens": 3, "max_new_tokens": 12, "min_new_tokens": 12}


@dataclass(frozen=True)
class Feature:
    work: Work
    tolerance: float
    needs: tuple[str, ...]
    compiles: bool

    def __call__(self, place: Place) -> object:
        torch.manual_seed(0)
        with warnings.catch_warnings():  # the models are random, and say so
            warnings.filterwarnings("ignore", "This (converted )?model|Lanes cannot see|The following device_map")
            return _plain(self.work(place))

    def missing(self) -> list[str]:
        """The modules that it needs and this machine cannot import."""
        return [name for name in self.needs if not _imports(name)]

    def compare(self, found: object, expected: object, path: str = "the result") -> None:
        if isinstance(expected, dict) and isinstance(found, dict) and found.keys() == expected.keys():
            for key, value in expected.items():
                self.compare(found[key], value, f"{path}[{key!r}]")
        elif isinstance(expected, Tensor | float):
            close = {"atol": self.tolerance, "rtol": self.tolerance}
            torch.testing.assert_close(found, expected, **close, msg=lambda text: f"{path}: {text}")
        elif found != expected:
            raise AssertionError(f"{path} is {found!r}, and on the CPU {expected!r}.")


FEATURES: dict[str, Feature] = {}


def feature(tolerance: float = 1e-3, needs: tuple[str, ...] = (), compiles: bool = False) -> Callable[[Work], Work]:
    """Floats may differ from the CPU's by `tolerance`, and all else must be equal. `needs` names optional modules.

    A feature that `compiles` does so only in `tools/gpu_check.py`, which runs it last and on one device.
    """

    def register(work: Work) -> Work:
        FEATURES[work.__name__] = Feature(work, tolerance, needs, compiles)
        return work

    return register


def _imports(name: str) -> bool:
    try:
        importlib.import_module(name)
    except ImportError:
        return False
    return True


def _plain(result: object) -> object:
    """Dicts in place of lists, floating tensors on the CPU, and other tensors as text."""
    if isinstance(result, list | tuple | dict):
        return {key: _plain(each) for key, each in (result.items() if isinstance(result, dict) else enumerate(result))}
    if isinstance(result, Tensor):
        return result.detach().cpu().float() if result.is_floating_point() else str(result.tolist())
    return result


def prompts(place: Place) -> dict[str, Tensor]:
    """Two rows, the second with padding."""
    ids = torch.arange(5, 19, device=place.device).view(2, 7)
    return {"input_ids": ids, "attention_mask": ((ids < 12) | (ids > 13)).long()}


def _scores(model: KLFlowModel, place: Place) -> list[Tensor]:
    inputs = prompts(place)
    labels = inputs["input_ids"].masked_fill(torch.arange(7, device=place.device) < 3, -100)
    loss = model(**inputs, labels=labels, noise_seed=torch.arange(2, device=place.device)).loss
    return [loss, model(**inputs).logits[:, 2:]]


@feature()
def loss_and_gradients(place: Place) -> object:
    results = {}
    for kind in ("flow", "paper", "llama", "bert"):
        model = place.model(kind)
        loss, logits = _scores(model, place)
        loss.backward()
        results[kind] = [loss, logits, model.get_input_embeddings().weight.grad, model.embed_roles.weight.grad]
        model.zero_grad()
    return results


@feature()
def likelihoods_and_denoise(place: Place) -> object:
    x_t = torch.arange(600.0).view(1, 2, 300).sin().softmax(-1)
    inputs, models = prompts(place), [place.model("flow"), place.model("llama")]
    return [
        [
            model.nll_bound(**inputs, num_draws=1, seed=0),
            model.nll(**inputs, tokens_per_step=2),
            model.denoise(x_t.to(model.device), 0.1),
        ]
        for model in models
    ]


@feature()
def samplers(place: Place) -> object:
    ways = [("flow", name) for name in (*SAMPLERS, "jump", "confident", "lanes")]
    ways += [("paper", "hybrid"), ("llama", "hybrid"), ("llama", "jump"), ("bert", "sampling")]
    return {
        f"{kind} {name}": place.model(kind).generate(**prompts(place), sampler=name, tokens_per_step=2, **SHORT)
        for kind, name in ways
    }


@feature()
def rules_and_guidance(place: Place) -> object:
    rules = {"top_p": 0.9, "min_p": 0.01, "repetition_penalty": 1.2, "no_repeat_ngram_size": 2, "guidance_scale": 1.5}
    rules |= {"suppress_tokens": [7], "bad_words_ids": [[8, 9]], "sequence_bias": [[[10], 1.0]]}
    return [
        place.model(kind).generate(**prompts(place), sampler=name, tokens_per_step=3, **rules, **SHORT)
        for kind, name in (("flow", "sampling"), ("llama", "lanes"))
    ]


@feature()
def lanes_of_parents(place: Place) -> object:
    """The first row stops at once, and leaves the cache after one block."""
    kinds = ("llama", "gpt2", "granite", "gemma2", "saved llama")
    options = {**LANES, "min_new_tokens": 0, "stopping_criteria": [lambda ids, scores: ids[:, 0] == 5], "seed": 0}
    return {kind: place.model(kind).generate(**prompts(place), **options) for kind in kinds}


@feature()
def static_cache(place: Place) -> object:
    with torch.compiler.set_stance("force_eager"):
        return [
            place.model(kind).generate(**prompts(place), seed=0, cache_implementation="static", **LANES)
            for kind in ("gpt2", "gemma2", "saved llama")
        ]


@feature(compiles=True)
def compiled_static_cache(place: Place) -> object:
    """On a GPU the steps are CUDA graphs. A server calls from a thread of its own."""
    options = {"cache_implementation": "static", "compile_config": CompileConfig(), "seed": 0}

    def write() -> Tensor:
        return place.model("llama").generate(**prompts(place), **options, **LANES)

    with ThreadPoolExecutor(1) as other_thread:
        return [write(), other_thread.submit(write).result(), write()]


@feature(compiles=True)
def compiled_model(place: Place) -> object:
    model = place.load("flow")
    model.compile(dynamic=True)
    ids = prompts(place)["input_ids"]
    loss = model(ids, labels=ids, noise_seed=torch.arange(2, device=place.device)).loss
    loss.backward()
    return [loss, model.embed_tokens.weight.grad, model.generate(ids, num_inference_steps=3, **SHORT)]


@feature(compiles=True)
def flex_attention(place: Place) -> object:
    """Its kernels exist only on a real GPU. Anywhere else, this gives SDPA's result to compare them with."""
    real = place.device.type == "cuda" and torch.cuda.is_available()
    return _scores(place.load("llama", attn_implementation="flex_attention") if real else place.model("llama"), place)


@feature()
def pipeline(place: Place) -> object:
    pipe = place.pipeline("flow", num_inference_steps=2, **SHORT)
    chat = [{"role": "user", "content": "Hello"}]
    return [pipe(["Tom found", "Lily"], batch_size=2), place.pipeline("llama", **SHORT)([chat])]


@feature()
def gaps(place: Place) -> object:
    options = {"max_gap_tokens": 3, "seed": 0, "tokens_per_step": 2}
    return {kind: place.pipeline(kind)("Tom <mask> a <mask>.", **options) for kind in ("flow", "bert")}


@feature()
def search_in_gaps(place: Place) -> object:
    return place.pipeline("bert")("Tom fo<mask> a ball.", max_gap_tokens=2, top_fills=2)


def _parent(place: Place, kind: str) -> PreTrainedModel:
    return AutoModelForCausalLM.from_pretrained(place.folder(kind), **place.options(kind))


@feature()
def drafting(place: Place) -> object:
    """A GPU samples with other noise than a CPU, so sampled tokens are compared with the parent's own there."""
    parent = _parent(place, "llama")
    drafter = KLFlowDrafter(KLFlowDrafterConfig.for_parent(parent))
    options = {**prompts(place), "max_new_tokens": 6, "pad_token_id": 0}
    drafted = {"custom_generate": drafter.speculate, "num_draft_tokens": 2}
    sampled = []
    for more in ({}, drafted):
        torch.manual_seed(0)
        sampled.append(parent.generate(**options, **more, do_sample=True).tolist())
    assert sampled[0] == sampled[1], f"With a drafter the tokens are {sampled[1]}, and without {sampled[0]}."
    pipes = [place.pipeline("llama", drafter=each, num_draft_tokens=2, **SHORT) for each in ("lookup", drafter)]
    return [parent.generate(**options, **drafted), *(pipe(TEXTS[0])[0]["generated_text"] for pipe in pipes)]


@feature(needs=("hf_klflow.integrations.server", "fastapi.testclient"))
def server(place: Place) -> object:
    from fastapi.testclient import TestClient

    from hf_klflow.integrations.server import build_app

    body = {"prompt": "Tom", "max_tokens": 4, "seed": 0, "n": 2, "logit_bias": {"9": 2}, "frequency_penalty": 0.5}
    with TestClient(build_app(place.pipeline("llama"), "tiny")) as client:  # it opens no port
        return client.post("/v1/completions", json=body).json()["choices"]


@feature()
def adapters(place: Place) -> object:
    """An adapter is made on the CPU, and then loaded, switched off and merged on the device."""
    results = {}
    for kind in ("flow", "llama"):
        folder = new_folder()
        get_peft_model(Place("cpu").load(kind), LoraConfig(r=2, init_lora_weights=False)).save_pretrained(folder)
        model = PeftModel.from_pretrained(place.load(kind), folder, torch_device="cpu")
        results[kind] = [*_scores(model, place), model.generate(**prompts(place), tokens_per_step=3, **SHORT)]
        with model.disable_adapter():
            results[kind] += _scores(model, place)
        results[kind] += _scores(model.merge_and_unload(), place)
    return results


def _arguments(place: Place, **changes: object) -> object:
    options = {"max_steps": 2, "per_device_train_batch_size": 2, "logging_steps": 1, "save_strategy": "no"}
    options |= {"warmup_steps": 0, "learning_rate": 1e-3, "disable_tqdm": True, "dataloader_pin_memory": False}
    return hf_klflow.KLFlowTrainingArguments(str(new_folder()), use_cpu=place.device.type == "cpu", **options | changes)


def _train(place: Place, trainer_class: type, kind: str, extra: dict[str, object], **changes: object) -> object:
    """Two steps and an evaluation. Returns the losses."""
    rows = [{"input_ids": tokenizer()(text)["input_ids"][: 8 + index]} for index, text in enumerate(TEXTS[:4])]
    args = _arguments(place, **changes)
    # On one device, it is the trainer that moves the model.
    model = (place if len(place.devices) > 1 else Place("cpu")).load(kind)
    trainer = trainer_class(model, args, train_dataset=rows, processing_class=tokenizer(), **extra)
    trainer.remove_callback(PrinterCallback)
    trainer.train()
    assert trainer.model.device.type == place.device.type, f"The model trained on {trainer.model.device}."
    trainer.evaluate(rows[:2])
    return [log[name] for log in trainer.state.log_history for name in ("loss", "eval_loss") if name in log]


# On a GPU, Muon's iteration runs in bf16.
@feature(tolerance=0.02)
def training(place: Place) -> object:
    samples = {"sample_steps": 2, "sample_prompts": [TEXTS[0]], "eval_bound_draws": 1}
    return _train(place, hf_klflow.KLFlowTrainer, "flow", {}, save_strategy="steps", save_steps=2, **samples)


@feature(tolerance=0.05)
def training_in_bf16(place: Place) -> object:
    return _train(place, hf_klflow.KLFlowTrainer, "paper", {}, bf16=place.device.type != "mps")


@feature(tolerance=0.02)
def training_an_adapter(place: Place) -> object:
    # A device map would move tensors in the backward pass, which pretended devices do not see.
    options = {"gradient_checkpointing": len(place.devices) == 1}
    return _train(place, hf_klflow.KLFlowTrainer, "llama", {"peft_config": LoraConfig(r=2)}, **options)


@feature(tolerance=0.1)
def distillation(place: Place) -> object:
    """With `bf16_full_eval`, `Trainer` moves the model only when training starts."""
    options = {"max_steps": 1, "bf16_full_eval": len(place.devices) == 1}  # it would undo a device map
    return _train(place, hf_klflow.KLFlowDistillationTrainer, "flow", {"tokens_per_step": 8}, **options)


@feature(tolerance=0.02)
def training_for_the_cursor(place: Place) -> object:
    """The model then fills gaps on a cached context."""
    args = _arguments(place, tasks="cursor", max_steps=1, max_gap_tokens=4)
    rows = [{"text": text} for text in TEXTS[:2]]
    trainer = hf_klflow.KLFlowTrainer(place.load("modernbert"), args, None, rows, None, tokenizer())
    loss = trainer.train().training_loss
    pipe = hf_klflow.KLFlowPipeline(
        trainer.model.eval(), tokenizer(), device=None if place.devices[1:] else place.device
    )
    return [loss, pipe("Tom <mask> a ball.", max_gap_tokens=2)[0]["fills"]]


@feature(tolerance=0.02)
def training_a_drafter(place: Place) -> object:
    args = _arguments(place, max_steps=1)
    rows = [{"input_ids": list(range(5, 9 + index))} for index in range(2)]
    trainer = hf_klflow.KLFlowDrafterTrainer(_parent(place, "llama"), args, rows, rows[:1], max_new_tokens=5)
    return trainer.train().training_loss
