"""Tiny real models, built once. Nothing is fetched."""

import json
import os

os.environ["HF_HUB_OFFLINE"] = "1"

import pytest
import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from hf_klflow import KLFlowConfig, KLFlowModel, KLFlowPipeline
from hf_klflow.cli import main
from hf_klflow.evaluation import load
from hf_klflow.text.layout import Layout


@pytest.fixture(scope="session")
def make_bytes_tokenizer():
    """One token for each byte, so that token counts are known without it. The start is 256 and the end 257."""

    def make():
        vocab = {symbol: index for index, symbol in enumerate(sorted(pre_tokenizers.ByteLevel.alphabet()))}
        core = Tokenizer(models.BPE({**vocab, "<s>": 256, "</s>": 257}, []))
        core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
        return PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<s>", eos_token="</s>")

    return make


@pytest.fixture(scope="session")
def make_flow(make_bytes_tokenizer):
    def make(length=16, **layout):
        torch.manual_seed(0)
        shape = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
        config = KLFlowConfig(
            vocab_size=258, max_position_embeddings=length, generation_defaults={"num_inference_steps": 2}, **shape
        )
        Layout(length, 256, 257, **layout).save_to(config)
        return KLFlowPipeline(KLFlowModel(config).eval(), make_bytes_tokenizer(), device="cpu")

    return make


@pytest.fixture(scope="session")
def make_llama(make_bytes_tokenizer):
    def make(length=64):
        torch.manual_seed(0)
        shape = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
        tokens = {"vocab_size": 258, "bos_token_id": 256, "eos_token_id": 257}
        config = LlamaConfig(max_position_embeddings=length, initializer_range=0.3, **shape, **tokens)
        return LlamaForCausalLM(config).eval(), make_bytes_tokenizer()

    return make


@pytest.fixture
def saved(tmp_path):
    """Saves a pipeline, or a model and its tokenizer, and gives the folder."""

    def save(parts, name="model"):
        for part in parts if isinstance(parts, tuple) else (parts.model, parts.tokenizer):
            part.save_pretrained(tmp_path / name)
        return tmp_path / name

    return save


@pytest.fixture
def jsonl(tmp_path):
    def write(rows, name="data.jsonl"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("".join(json.dumps(row) + "\n" for row in rows))
        return tmp_path / name

    return write


@pytest.fixture
def metric(tmp_path):
    return lambda name: load(name, cache_dir=str(tmp_path / "metrics"))


@pytest.fixture
def klflow_eval(capsys):
    """Runs the command. Gives its output (parsed with --json) or, with `fails`, its error."""

    def run(*arguments, fails=False):
        capsys.readouterr()
        code = main(["eval", *map(str, arguments)])
        out, err = capsys.readouterr()
        assert code == int(fails), err
        if fails:
            assert out == ""
            return err
        return json.loads(out) if "--json" in arguments else out

    return run
