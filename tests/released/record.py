"""What a release offers and stores. With that release's hf_klflow on the path: python record.py FOLDER"""

import argparse
import dataclasses
import importlib
import inspect
import json
import os
import shutil
import sys
from pathlib import Path

import torch
from datasets import Dataset
from peft import LoraConfig
from transformers import LlamaConfig, LlamaForCausalLM, ModernBertConfig, ModernBertForMaskedLM, pipeline

import hf_klflow
from hf_klflow import KLFlowConfig, KLFlowGenerationConfig, KLFlowModel, KLFlowTrainer, KLFlowTrainingArguments
from hf_klflow.cli import COMMANDS
from hf_klflow.training.tokenizer import train_tokenizer

TEXTS = [f"{name} found a {thing}. It was very nice." for name in ("Tom", "Sue", "Ben") for thing in ("cat", "kite")]
PAIRS = [{"prompt": text[:12], "completion": text[12:]} for text in TEXTS]
IDS = torch.arange(5, 11)[None]


def training(model, folder, tokenizer, rows=None, peft_config=None, **changes):
    options = {"max_steps": 6, "save_steps": 3, "per_device_train_batch_size": 2, "use_cpu": True, "disable_tqdm": True}
    args = KLFlowTrainingArguments(str(folder), **options, **changes)
    dataset = Dataset.from_list(rows or [{"text": text} for text in TEXTS])
    return KLFlowTrainer(model, args, train_dataset=dataset, processing_class=tokenizer, peft_config=peft_config)


def behaviour(source):
    pipe, samplers = pipeline("kl-flow-generation", model=str(source)), ("basic", "sampling", "hybrid", "ancestral")
    options = {"seed": 0, "num_inference_steps": 6, "max_new_tokens": 8, "return_tensors": True}
    return {
        "logits": pipe.model(IDS).logits[0, :, :8].tolist(),
        "loss": pipe.model(IDS, labels=IDS, noise_seed=torch.tensor([3])).loss.item(),
        "bound": pipe.model.nll_bound(IDS, num_draws=2, seed=0).item(),
        "texts": [pipe(["Tom found", "Sue <mask> a cat."], sampler=name, **options) for name in samplers],
    }


def behaviour_in_lanes(source):
    pipe = pipeline("kl-flow-generation", model=str(source))
    found = behaviour(source) | {"nll": pipe.model.nll(IDS, tokens_per_step=2).item()}
    found["texts"].append(pipe("Tom found", seed=0, max_new_tokens=16, return_tensors=True))
    return found


def _arguments(function):
    named = (p for p in inspect.signature(function).parameters.values() if "VAR" not in p.kind.name)
    return {p.name: "keyword" if p.kind is p.KEYWORD_ONLY else index for index, p in enumerate(named)}


def _flags(parser):
    found = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            found |= {name: _flags(command) for name, command in action.choices.items()}
        else:
            found |= {flag: {} for flag in action.option_strings or [action.dest]}
    return found


def surface():
    """Nested names. An argument maps to its position."""
    names = {}
    for module in map(importlib.import_module, ("hf_klflow", "hf_klflow.data", "hf_klflow.evaluation")):
        for name in module.__all__:
            value = getattr(module, name)
            entry = names[f"{module.__name__}.{name}"] = _arguments(value) if inspect.isfunction(value) else {}
            if dataclasses.is_dataclass(value):
                entry |= {field.name: {} for field in dataclasses.fields(value)}
            for base in reversed(getattr(value, "__mro__", ())):
                for member in vars(base) if base.__module__.startswith("hf_klflow") else ():
                    public = member[0] != "_" or (
                        member in ("__init__", "__call__") and "__dataclass_fields__" not in vars(base)
                    )
                    if public and inspect.isroutine(method := getattr(value, member)):
                        entry[member] = _arguments(method)
    for command in COMMANDS:
        parser = argparse.ArgumentParser()
        importlib.import_module(f"hf_klflow.cli.{command}").add_arguments(parser)
        names[f"klflow {command}"] = _flags(parser)
    return names | {"generation settings": {name: {} for name in KLFlowGenerationConfig().to_diff_dict()}}


def record_conversions(tokenizer):
    """A converted model with a checkpoint of its run, and an adapter beside the parent that it names."""
    shape = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = LlamaConfig(vocab_size=len(tokenizer), max_position_embeddings=32, initializer_range=0.2, **shape)
    for part in (LlamaForCausalLM(config), tokenizer):
        part.save_pretrained("parent")
    for folder, adapter in (("converted", None), ("converted-adapter", LoraConfig(r=1))):
        trainer = training("parent", folder, tokenizer, peft_config=adapter, tasks="continue=1,spans=1")
        trainer.train()
        trainer.save_model()
    shutil.move("converted/checkpoint-3", "converted-checkpoint-3")


def behaviour_in_jumps(source):
    pipe = pipeline("kl-flow-generation", model=str(source))
    found, options = behaviour(source), {"seed": 0, "max_new_tokens": 12, "return_tensors": True}
    found["texts"] += [pipe("Tom found", **options), pipe("Sue <mask> a cat.", sampler="confident", **options)]
    return found


def distillation(model, folder, adapter=None):
    options = {"max_steps": 3, "per_device_train_batch_size": 2, "learning_rate": 0.02, "save_steps": 2}
    args, rows = KLFlowTrainingArguments(str(folder), use_cpu=True, **options), [{"text": text} for text in TEXTS]
    return hf_klflow.KLFlowDistillationTrainer(model, args, train_dataset=rows, peft_config=adapter)


def record_distillations():
    for folder, adapter in (("distilled", None), ("distilled-adapter", LoraConfig(r=1))):
        trainer = distillation("model", folder, adapter)
        trainer.train()
        trainer.save_model()
    shutil.move("distilled/checkpoint-2", "distilled-checkpoint-2")


def behaviour_in_gaps(source):
    pipe = pipeline("kl-flow-generation", model=str(source))
    texts = ["Tom <mask> a cat.", "Sue found a <mask>. It was <mask>."]
    return {"texts": [pipe(texts, seed=0, top_k=top_k, return_tensors=True) for top_k in (1, 5)]}


def record_closing_gaps(tokenizer):
    """An adapter with the layout that `bundled-infill` had in 0.3.0, and a run that began from it."""
    shape = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    marks = dict.fromkeys(("bos_token_id", "eos_token_id", "cls_token_id", "sep_token_id"), 0)
    marks |= {"pad_token_id": 1, "mask_token_id": 2}
    config = ModernBertConfig(vocab_size=len(tokenizer), max_position_embeddings=32, **shape, **marks)
    for part in (ModernBertForMaskedLM(config), tokenizer):
        part.save_pretrained("masked-parent")
    model = KLFlowModel.from_pretrained("masked-parent")
    model.config.canvas_layout |= {"drops_filler": True, "single_line_gaps": True}
    for folder, start, adapter in (("closing", model, LoraConfig(r=1)), ("closing-tuned", "closing", None)):
        trainer = training(
            start, folder, tokenizer, peft_config=adapter, tasks="lines", max_gap_tokens=12, lanes="flow"
        )
        trainer.train()
        trainer.save_model()
    shutil.move("closing-tuned/checkpoint-3", "closing-checkpoint-3")


def main(folder):
    Path(folder).mkdir()
    os.chdir(folder)
    torch.manual_seed(0)
    tokenizer = train_tokenizer([{"text": text} for text in TEXTS], 270)
    shape = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "max_position_embeddings": 32}
    model = KLFlowModel(KLFlowConfig.from_preset("tiny", vocab_size=len(tokenizer), **shape))
    trainer = training(model, "model", tokenizer, tasks="continue=1,spans=1")
    trainer.train()
    trainer.save_model()
    shutil.move("model/checkpoint-3", ".")
    trainer = training(hf_klflow.BUNDLED_MODEL, "adapter", None, PAIRS, LoraConfig(r=1, target_modules=["v_proj"]))
    trainer.train()
    trainer.save_model()
    record_conversions(tokenizer)
    record_distillations()
    record_closing_gaps(tokenizer)
    for path in [*Path().glob("*/checkpoint-*"), *Path().glob("*/*.py"), *Path().glob("adapter/tokenizer*")]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()  # the code is in git, the tokenizer in the package
    Path("surface.json").write_text(json.dumps(surface()))
    shutil.copytree("adapter", "whole")
    trainer.processing_class.save_pretrained("whole")
    sources = {"model": "model", "adapter": "whole", "bundled": hf_klflow.BUNDLED_MODEL}
    found = {name: behaviour(source) for name, source in sources.items()}
    found |= {name: behaviour_in_lanes(name) for name in ("converted", "converted-adapter")}
    found |= {name: behaviour_in_jumps(name) for name in ("distilled", "distilled-adapter")}
    found["bundled-lanes"] = behaviour_in_lanes(hf_klflow.BUNDLED_LANES_MODEL)
    found["bundled-flow"] = behaviour_in_jumps(hf_klflow.BUNDLED_FLOW_MODEL)
    found["closing"] = behaviour_in_gaps("closing")
    Path("behaviour.json").write_text(json.dumps(found))
    shutil.rmtree("whole")


if __name__ == "__main__":
    main(sys.argv[1])
