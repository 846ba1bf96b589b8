"""KL-Flow against transformers' GPT-2 of the same depth, width and vocabulary.

    python benchmarks/speed.py                  the five headline measures
    python benchmarks/speed.py options growth   self-conditioning, bf16, batch 8; length and vocabulary
    python benchmarks/speed.py profile          where the time goes

The models take turns within one run, and a ratio is the median over those rounds. The weights are random, which
changes no timing: no path depends on the values. It uses a GPU if there is one.
"""

import argparse
import multiprocessing
import statistics
import threading
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import psutil
import torch
from transformers import GPT2Config, GPT2LMHeadModel
from transformers.utils import logging

from hf_klflow import KLFlowConfig, KLFlowModel
from hf_klflow.evaluation.timing import Job, describe_machine, race, time_ratio
from hf_klflow.model.configuration_klflow import flow_settings_of

STEPS = 16


@dataclass(frozen=True)
class Setup:
    device: str
    compile: bool = False
    layers: int = 12
    width: int = 768
    vocab: int = 50257
    length: int = 512
    batch: int = 1
    dtype: torch.dtype = torch.float32

    def klflow(self, **changes: Any) -> Any:
        shape = {"num_hidden_layers": self.layers, "hidden_size": self.width, "num_attention_heads": self.width // 64}
        config = KLFlowConfig(vocab_size=self.vocab, max_position_embeddings=self.length, **shape, **changes)
        return self._ready(KLFlowModel(config))

    def gpt2(self) -> Any:
        shape = {
            "n_layer": self.layers,
            "n_embd": self.width,
            "n_head": self.width // 64,
            "n_positions": self.length + 1,
        }
        off = {"resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0, "bos_token_id": None, "eos_token_id": None}
        return self._ready(
            GPT2LMHeadModel(GPT2Config(vocab_size=self.vocab, activation_function="gelu_pytorch_tanh", **shape, **off))
        )

    def _ready(self, model: Any) -> Any:
        model = model.to(self.device, self.dtype).eval()
        if self.compile:
            model.compile()
        return model

    def ids(self) -> torch.Tensor:
        return torch.randint(self.vocab, (self.batch, self.length), device=self.device)

    def training(self, model: Any) -> Job:
        ids = self.ids()

        def job() -> None:
            with torch.autocast(ids.device.type, torch.bfloat16):
                loss = model.train()(ids, labels=ids, use_cache=False).loss
            loss.backward()
            model.zero_grad()

        return job

    def forward(self, gpt2: Any) -> Job:
        ids = self.ids()
        return torch.no_grad()(lambda: gpt2.eval()(ids, use_cache=False))

    def decoding(self, gpt2: Any) -> Job:
        ids = self.ids()[:, :1]
        return lambda: gpt2.eval().generate(
            ids, attention_mask=torch.ones_like(ids), max_new_tokens=self.length, do_sample=False
        )

    def flow(self, model: Any, steps: int = STEPS, **settings: Any) -> Job:
        """Half of the steps fall in each phase of the hybrid sampler."""
        flow = flow_settings_of(model.config)
        middle = flow.path.time(flow.path.spread(torch.tensor(0.5), flow.last_time, flow.time_schedule))
        options = {"switch_time": middle.item(), "num_inference_steps": steps, **settings}
        return lambda: model.eval().generate(max_new_tokens=self.length, num_return_sequences=self.batch, **options)


def report(name: str, ours: list[float], theirs: list[float], per: int = 1, more: str = "") -> None:
    ours = [each / per for each in ours]
    times = f"{statistics.median(ours):.3f} | {statistics.median(theirs):.3f}"
    print(f"| {name} | {times} | {time_ratio(ours, theirs)} |{more}", flush=True)


def _peak_megabytes(setup: Setup, model: str, job: str) -> float:
    logging.set_verbosity_error()
    work = getattr(setup, job)(getattr(setup, model)())
    if setup.device != "cpu":
        torch.accelerator.reset_peak_memory_stats()
        before = torch.accelerator.memory_allocated()
        work()
        return (torch.accelerator.max_memory_allocated() - before) / 1e6
    process, thread = psutil.Process(), threading.Thread(target=work)
    before = peak = process.memory_info().rss
    thread.start()
    while thread.is_alive():
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.001)
    return (peak - before) / 1e6


def peak_megabytes(setup: Setup, model: str, job: str) -> float:
    """Memory above that of the loaded model, in a new process, where no freed memory can hide any."""
    context = multiprocessing.get_context("forkserver" if setup.device == "cpu" else "spawn")
    context.set_forkserver_preload(["hf_klflow", "transformers.models.gpt2.modeling_gpt2"])
    with ProcessPoolExecutor(1, mp_context=context) as pool:
        return pool.submit(_peak_megabytes, replace(setup, compile=False), model, job).result()


def headline(setup: Setup, rounds: int) -> None:
    ours, gpt2, small = setup.klflow(), setup.gpt2(), replace(setup, layers=6, width=384)
    report("forward and backward, bf16 autocast", *race([setup.training(ours), setup.training(gpt2)], 3 * rounds))
    jobs = [small.training(small.klflow()), small.training(small.gpt2())]
    report("the same at 6 layers, width 384", *race(jobs, 3 * rounds))
    forward = setup.forward(gpt2)
    jobs = [forward, setup.flow(ours), forward, setup.decoding(gpt2)]
    before, flow, after, decoding = race(jobs, rounds, warm_up=[forward, setup.flow(ours, 4)])
    forwards = [(a + b) / 2 for a, b in zip(before, after, strict=True)]
    report("mean hybrid step, float32, over one forward", flow, forwards, per=STEPS)
    report(f"{setup.length} tokens in {STEPS} steps, over cached generate", flow, decoding)
    lean = replace(setup, layers=2, width=128, batch=8)
    peaks = [peak_megabytes(lean, model, "training") for model in ("klflow", "gpt2")]
    tensor = 4 * lean.batch * lean.length * lean.vocab / 1e6
    share = f"{peaks[0] / tensor:.2f} of a [B, S, V] tensor"
    print(f"| extra peak memory at 8 × 512, MB | {peaks[0]:.0f} | {peaks[1]:.0f} | {share} |")


def options(setup: Setup, rounds: int) -> None:
    gpt2, pair = setup.gpt2(), replace(setup, batch=2)
    for name, changes in (
        ("input_top_k=None", {"input_top_k": None}),
        ("self-conditioning", {"self_conditioning": True}),
    ):
        model = setup.klflow(**changes)
        # Half of the sequences are conditioned, which one sequence cannot show.
        shape = pair if model.config.self_conditioning else setup
        report(
            f"{name}: forward and backward, batch {shape.batch}",
            *race([shape.training(model), shape.training(gpt2)], rounds),
        )
        report(
            f"{name}: step", *race([setup.flow(model, 4), setup.forward(gpt2)], rounds, [setup.forward(gpt2)]), per=4
        )
    eight, ours = replace(setup, batch=8), setup.klflow()
    report(
        "settled_margin=None: step",
        *race([setup.flow(ours, 4, settled_margin=None), setup.forward(gpt2)], rounds, []),
        per=4,
    )
    with torch.backends.mkldnn.flags(enabled=False, allow_tf32=None):
        report("without oneDNN: step", *race([setup.flow(ours, 4), setup.forward(gpt2)], rounds, []), per=4)
    report("batch 8: forward and backward", *race([eight.training(ours), eight.training(gpt2)], 1, []))
    report("batch 8: step", *race([eight.flow(ours, 4), eight.forward(gpt2)], 1, []), per=4)
    ours, gpt2 = ours.bfloat16(), gpt2.bfloat16()
    flow, forward, decoding = race(
        [setup.flow(ours), setup.forward(gpt2), setup.decoding(gpt2)], 1, [setup.flow(ours, 2), setup.forward(gpt2)]
    )
    report("bf16 weights: step", flow, forward, per=STEPS)
    report(f"bf16 weights: {setup.length} tokens", flow, decoding)


def growth(setup: Setup, rounds: int) -> None:
    sizes = [("length", 128), ("length", 512), ("length", 1280), ("vocab", 5000), ("vocab", 20000), ("vocab", 50000)]
    for name, size in sizes:
        shape = replace(setup, **{name: size})
        ours, gpt2 = shape.klflow(), shape.gpt2()
        peaks = [peak_megabytes(shape, model, "training") for model in ("klflow", "gpt2")]
        times = race([shape.training(ours), shape.training(gpt2)], rounds)
        report(f"{name} {size}: forward and backward", *times, more=f" {peaks[0]:.0f} MB against {peaks[1]:.0f}")
        times = race([shape.flow(ours, 4), shape.forward(gpt2)], 1, [shape.forward(gpt2)])
        report(f"{name} {size}: step", *times, per=4)


def profile(setup: Setup, rounds: int) -> None:
    model = setup.klflow()
    for name, job in (("forward and backward", setup.training(model)), ("generation", setup.flow(model, 6))):
        job()
        with torch.profiler.profile(record_shapes=True) as profiler:
            job()
        spent: Counter[str] = Counter()
        for event in profiler.key_averages(group_by_input_shape=True):
            wide = any(
                size >= setup.vocab - 256 or size == setup.vocab // 256
                for shape in event.input_shapes
                for size in shape
                if isinstance(size, int)
            )
            operation = event.key.removeprefix("aten::")
            if operation == "bmm" or "attention" in operation or ("softmax" in operation and not wide):
                part = "attention"
            elif "embedding_bag" in operation or operation in ("addr_", "addmv_", "sort"):
                part = "sparse embedding product"
            elif operation in ("mm", "addmm", "mkldnn::_linear_pointwise"):
                part = "head's matrix products" if wide else "blocks' matrix products"
            else:
                part = "vocabulary-sized passes" if wide else "blocks' elementwise passes and casts"
            spent[part] += event.self_cpu_time_total if setup.device == "cpu" else event.self_device_time_total
        print(f"{name}: " + ", ".join(f"{part} {time / spent.total():.0%}" for part, time in spent.most_common()))


def main() -> None:
    parts = {part.__name__: part for part in (headline, options, growth, profile)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["headline"], metavar="PART", help=", ".join(parts))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--compile", action="store_true", help="compile both models")
    parser.add_argument("--device", default=str(torch.accelerator.current_accelerator(check_available=True) or "cpu"))
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    logging.set_verbosity_error()
    torch.manual_seed(0)
    print(describe_machine(), end="\n\n")
    print("| measure | KL-Flow (s) | GPT-2 (s) | ratio (range) |\n| --- | --- | --- | --- |")
    for name in args.parts:
        parts[name](Setup(args.device, args.compile), args.rounds)


if __name__ == "__main__":
    main()
