"""GPT-2 or a Llama in other CPU engines. Each is optional: `pip install ctranslate2 gguf llama-cpp-python`.

That builds llama.cpp for this processor. A ready-made build for any processor can be several times slower.
"""

import importlib.util
import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from transformers import PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase

if TYPE_CHECKING:
    import gguf

LLAMA_CPP = "llama.cpp, Q8_0"
TOP_K = 50
MOST_PROMPTS = 8
LONGEST_TEXT = 768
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
    build: str | None = None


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

    return {"CTranslate2, int8": Engine(write, predict, answer, ctranslate2.__version__)}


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


def _write_gguf(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, path: Path) -> None:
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
        if weight.ndim == 2 and "wpe" not in name:
            values = values.T if config.model_type == "gpt2" and "wte" not in name else values
            stored = gguf.GGMLQuantizationType.Q8_0
        if "q_proj" in name or "k_proj" in name:  # llama.cpp rotates neighbouring channels, and transformers halves
            values = values.unflatten(0, (-1, 2, config.head_dim // 2)).transpose(1, 2).flatten(0, 2)
        values = values.contiguous().numpy()
        values = values if stored is None else gguf.quants.quantize(values, stored)
        writer.add_tensor(names.get_name(name, (".weight", ".bias")), values, raw_dtype=stored)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


class LlamaCpp:
    """A model in llama.cpp's Q8_0, through its C interface, with default settings and as many threads as PyTorch."""

    def __init__(self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, folder: Path) -> None:
        import llama_cpp
        from llama_cpp._logger import set_verbose

        if not (path := folder / f"{model.config.model_type}-{model.num_parameters()}.gguf").exists():
            _write_gguf(model, tokenizer, path)
        self.api = llama_cpp
        self.tokenizer = tokenizer
        self.vocab_size = model.config.vocab_size
        set_verbose(False)
        llama_cpp.llama_backend_init()
        loaded = llama_cpp.llama_model_load_from_file(bytes(path), llama_cpp.llama_model_default_params())
        settings = llama_cpp.llama_context_default_params()
        settings.n_threads = settings.n_threads_batch = torch.get_num_threads()
        settings.n_seq_max = MOST_PROMPTS
        settings.n_ctx = MOST_PROMPTS * LONGEST_TEXT
        self.context = llama_cpp.llama_init_from_model(loaded, settings)
        self.batch = llama_cpp.llama_batch_init(settings.n_batch, 0, 1)
        self.build = f"llama-cpp-python {llama_cpp.__version__}, {llama_cpp.llama_print_system_info().decode()}"

    def feed(self, rows: Ids, start: int, all_logits: bool = False) -> None:
        """One call. The rows go on from position `start`, and what the cache held from there on is dropped."""
        batch = self.batch
        batch.n_tokens = 0
        for row, ids in enumerate(rows):
            self.api.llama_memory_seq_rm(self.api.llama_get_memory(self.context), row, start, -1)
            for offset, token in enumerate(ids):
                index = batch.n_tokens
                batch.token[index] = token
                batch.pos[index] = start + offset
                batch.n_seq_id[index] = 1
                batch.seq_id[index][0] = row
                batch.logits[index] = all_logits or offset == len(ids) - 1
                batch.n_tokens += 1
        if status := self.api.llama_decode(self.context, batch):
            raise RuntimeError(f"llama.cpp's call failed with status {status}.")

    def _sampler(self, *stages: object) -> object:
        chain = self.api.llama_sampler_chain_init(self.api.llama_sampler_chain_default_params())
        for stage in (*stages, self.api.llama_sampler_init_dist(0)):
            self.api.llama_sampler_chain_add(chain, stage)
        return chain

    def write(self, prompts: Ids, new: int) -> None:
        sampler = self._sampler(self.api.llama_sampler_init_top_k(TOP_K))
        rows = prompts
        start = 0
        for _ in range(new):
            self.feed(rows, start)
            length = len(rows[0])
            start += length
            lasts = range(length - 1, length * len(rows), length)
            rows = [[self.api.llama_sampler_sample(sampler, self.context, last)] for last in lasts]

    def logits(self, ids: list[int], start: int) -> torch.Tensor:
        """The next call overwrites them."""
        self.feed([ids], start, all_logits=True)
        address = self.api.llama_get_logits(self.context)
        return torch.from_numpy(np.ctypeslib.as_array(address, (len(ids), self.vocab_size)))

    def predict(self, ids: list[int], positions: range) -> torch.Tensor:
        return self.logits(ids, 0)[list(positions)]

    def answer(self, ids: list[int], sampling: Sampling) -> str:
        api = self.api
        sampler = self._sampler(
            api.llama_sampler_init_penalties(self.vocab_size, LONGEST_TEXT, sampling.repetition_penalty, 0, 0),
            api.llama_sampler_init_top_k(sampling.top_k),
            api.llama_sampler_init_temp(sampling.temperature),
        )
        for token in ids:  # transformers penalises the prompt's tokens too
            api.llama_sampler_accept(sampler, token)
        text = list(ids)
        fed = 0
        while len(text) < len(ids) + sampling.max_new_tokens and text[-1] != self.tokenizer.eos_token_id:
            self.feed([text[fed:]], fed)
            fed = len(text)
            text.append(api.llama_sampler_sample(sampler, self.context, -1))
        return self.tokenizer.decode(text[len(ids) :], skip_special_tokens=True)


def has_llama_cpp() -> bool:
    return all(map(importlib.util.find_spec, ("llama_cpp", "gguf")))


def llama_engines(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, folder: Path) -> dict[str, Engine]:
    if not has_llama_cpp():
        return {}
    peer = LlamaCpp(model, tokenizer, folder)
    return {LLAMA_CPP: Engine(peer.write, peer.predict, peer.answer, peer.build)}
