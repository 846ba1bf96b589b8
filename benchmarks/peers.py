"""GPT-2 or a Llama in other CPU engines. Each is optional: `pip install ctranslate2 gguf`, and `llama-server`."""

import contextlib
import importlib.util
import json
import shutil
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from transformers import PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase

if TYPE_CHECKING:
    import gguf

TOP_K = 50
Ids = list[list[int]]


class Sampling(NamedTuple):
    """In the names of transformers."""

    temperature: float
    top_k: int
    repetition_penalty: float
    max_new_tokens: int


class Engine(NamedTuple):
    write: Callable[[Ids, int], object]  # samples exactly so many tokens after each prompt
    predict: Callable[[list[int], range], torch.Tensor]  # the logits after each of these positions of a text
    answer: Callable[[list[int], Sampling], str] | None = None  # writes after one prompt, up to the end token


def ctranslate2_engines(name: str, tokenizer: PreTrainedTokenizerBase, folder: Path) -> dict[str, Engine]:
    if not importlib.util.find_spec("ctranslate2"):
        return {}
    import ctranslate2

    if not (path := folder / "ctranslate2").exists():
        ctranslate2.converters.TransformersConverter(name).convert(str(path))
    generator = ctranslate2.Generator(str(path), compute_type="int8", intra_threads=torch.get_num_threads())

    def write(prompts: Ids, new: int) -> None:
        tokens = list(map(tokenizer.convert_ids_to_tokens, prompts))
        lengths = {"min_length": new, "max_length": new, "include_prompt_in_result": False}
        results = generator.generate_batch(tokens, sampling_topk=TOP_K, **lengths)
        assert all(len(result.sequences_ids[0]) == new for result in results)

    def predict(ids: list[int], positions: range) -> torch.Tensor:
        return torch.as_tensor(np.array(generator.forward_batch([ids])))[0, positions]

    def answer(ids: list[int], sampling: Sampling) -> str:
        [result] = generator.generate_batch(
            [tokenizer.convert_ids_to_tokens(ids)],
            include_prompt_in_result=False,
            max_length=sampling.max_new_tokens,
            sampling_topk=sampling.top_k,
            sampling_temperature=sampling.temperature,
            repetition_penalty=sampling.repetition_penalty,
        )
        return tokenizer.decode(result.sequences_ids[0], skip_special_tokens=True)

    return {"CTranslate2, int8": Engine(write, predict, answer)}


def _describe(config: PreTrainedConfig, writer: "gguf.GGUFWriter") -> None:
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_head_count(config.num_attention_heads)
    if config.model_type == "gpt2":
        writer.add_feed_forward_length(4 * config.hidden_size)
        writer.add_layer_norm_eps(config.layer_norm_epsilon)
    else:
        writer.add_feed_forward_length(config.intermediate_size)
        writer.add_head_count_kv(config.num_key_value_heads)
        writer.add_layer_norm_rms_eps(config.rms_norm_eps)
        writer.add_rope_freq_base(config.rope_parameters["rope_theta"])


def _write_gguf(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, kind: str, path: Path) -> None:
    """Prompts come as ids, so of the tokenizer only the spelling of its tokens matters."""
    import gguf

    config = model.config
    writer = gguf.GGUFWriter(path, config.model_type)
    _describe(config, writer)
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("gpt-2")
    writer.add_token_list(tokenizer.convert_ids_to_tokens(range(config.vocab_size)))
    writer.add_token_merges(list(map(" ".join, json.loads(tokenizer.backend_tokenizer.to_str())["model"]["merges"])))
    writer.add_bos_token_id(tokenizer.bos_token_id)
    writer.add_eos_token_id(tokenizer.eos_token_id)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH[config.model_type.upper()], config.num_hidden_layers)
    for name, weight in model.named_parameters():
        values, stored = weight.detach(), None
        if weight is model.get_input_embeddings().weight:  # it is the head too, which llama.cpp keeps more exact
            stored = gguf.GGMLQuantizationType.Q8_0
        elif weight.ndim == 2 and "wpe" not in name:
            values = values.T if config.model_type == "gpt2" else values
            stored = gguf.GGMLQuantizationType[kind]
        if "q_proj" in name or "k_proj" in name:  # llama.cpp rotates neighbouring channels, and transformers halves
            values = values.unflatten(0, (-1, 2, config.head_dim // 2)).transpose(1, 2).flatten(0, 2)
        values = values.contiguous().numpy()
        values = values if stored is None else gguf.quants.quantize(values, stored)
        writer.add_tensor(names.get_name(name, (".weight", ".bias")), values, raw_dtype=stored)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


@contextlib.contextmanager
def _llama_server(path: Path, slots: int) -> Iterator[Callable[..., object]]:
    """A function that asks a server on loopback for completions."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    flags = {"-m": path, "--port": port, "-t": torch.get_num_threads(), "-np": slots, "-c": 640 * slots, "-cram": 0}
    command = ["llama-server", "--host", "127.0.0.1", *(str(word) for pair in flags.items() for word in pair)]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(**fields: object) -> object:
        body = json.dumps({"cache_prompt": False, **fields}).encode()
        with opener.open(f"http://127.0.0.1:{port}/completion", body) as reply:
            return json.load(reply)

    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None:
                with contextlib.suppress(OSError):
                    ask(prompt=[0], n_predict=1)
                    break
                time.sleep(0.2)
            else:
                raise RuntimeError(f"llama-server could not load {path}.")
            yield ask
        finally:
            server.terminate()


def _llama_engine(ask: Callable[..., object], tokenizer: PreTrainedTokenizerBase) -> Engine:
    vocab_size = len(tokenizer)
    # The server answers with an error if its text holds half a character, so those tokens are banned.
    texts = tokenizer.batch_decode([[token] for token in range(vocab_size)])
    banned = [[token, False] for token, text in enumerate(texts) if "\ufffd" in text]

    def write(prompts: Ids, new: int) -> None:
        replies = ask(
            prompt=prompts, n_predict=new, ignore_eos=True, top_k=TOP_K, samplers=["top_k"], logit_bias=banned
        )
        assert all(reply["tokens_predicted"] == new for reply in (replies if len(prompts) > 1 else [replies]))

    def predict(ids: list[int], positions: range) -> torch.Tensor:
        logits = torch.empty(len(positions), vocab_size)
        for row, position in zip(logits, positions, strict=True):
            # The probabilities come before the grammar, which only keeps the server from writing half a character.
            reply = ask(prompt=ids[: position + 1], n_predict=1, n_probs=vocab_size, grammar='root ::= "a"')
            entries = reply["completion_probabilities"][0]["top_logprobs"]
            row[[entry["id"] for entry in entries]] = torch.tensor([entry["logprob"] for entry in entries])
        return logits

    def answer(ids: list[int], sampling: Sampling) -> str:
        reply = ask(
            prompt=ids,
            n_predict=sampling.max_new_tokens,
            samplers=["penalties", "top_k", "temperature"],
            repeat_penalty=sampling.repetition_penalty,
            repeat_last_n=len(ids) + sampling.max_new_tokens,
            top_k=sampling.top_k,
            temperature=sampling.temperature,
            logit_bias=banned,
            return_tokens=True,
        )
        return tokenizer.decode(reply["tokens"], skip_special_tokens=True)

    return Engine(write, predict, answer)


def llama_engines(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    folder: Path,
    stack: contextlib.ExitStack,
    kinds: tuple[str, ...] = ("Q8_0", "Q4_0"),
) -> dict[str, Engine]:
    engines = {}
    for kind in kinds if shutil.which("llama-server") and importlib.util.find_spec("gguf") else ():
        if not (path := folder / f"{kind}.gguf").exists():
            _write_gguf(model, tokenizer, kind, path)
        ask = stack.enter_context(_llama_server(path, slots=8))
        engines[f"llama.cpp, {kind}"] = _llama_engine(ask, tokenizer)
    return engines
