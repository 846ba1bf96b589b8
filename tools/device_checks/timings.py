"""The paper's 150M recipe beside GPT-2 of the same depth, width and vocabulary, in bf16. The weights are random."""

import gc
import statistics
from pathlib import Path

import torch
import yaml
from torch import nn
from transformers import GPT2Config, GPT2LMHeadModel

from device_checks.places import new_folder
from device_checks.report import MEASURED, MET, MISSED, Outcome
from hf_klflow import KLFlowConfig, KLFlowModel, KLFlowTrainingArguments
from hf_klflow.evaluation.timing import Job, race, time_ratio
from hf_klflow.training.loop.optimizer import MuonWithAdamW, parameter_groups

RECIPE = Path(__file__).parents[2] / "examples/recipes/paper/finefineweb-150m.yaml"
TRAINING_TARGET = 1.15
SAMPLING_TARGET = 0.2
TOKENS_PER_STEP = 8
BYTES_PER_SEQUENCE = 2e9  # what GPT-2 needs to train on 1,024 tokens, with room to spare
SHRUNK = {"vocab_size": 300, "hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}


class Timings:
    def __init__(self, device: torch.device, shrunk: bool, rounds: int) -> None:
        self.device = device
        self.shrunk = shrunk
        self.rounds = rounds
        self.recipe = yaml.safe_load(RECIPE.read_text(encoding="utf-8"))
        self.length = 16 if shrunk else self.recipe["max_length"]
        self.steps = self.length // TOKENS_PER_STEP
        self.batch = 2
        if device.type == "cuda" and not shrunk:
            fitting = int(torch.cuda.get_device_properties(device).total_memory / BYTES_PER_SEQUENCE)
            self.batch = max(1, min(self.recipe["per_device_train_batch_size"], fitting))
        shape = {"max_position_embeddings": self.length, **(SHRUNK if shrunk else {})}
        self.config = KLFlowConfig.from_preset(self.recipe["preset"], **shape)

    def describe(self) -> str:
        return (
            f"The timed models have {self.config.num_hidden_layers} layers of width {self.config.hidden_size}"
            f"{', which is shrunk, so no target applies' * self.shrunk}. A training step is the forward and backward "
            f"pass over {self.batch} × {self.length:,} tokens in bf16 autocast, clipping, and the update: Muon and "
            f"AdamW for KL-Flow, and fused AdamW for GPT-2. Sampling writes {self.length:,} tokens with bf16 weights, "
            f"in {self.steps} steps for KL-Flow. A ratio is the median of the rounds, with its range."
        )

    def _models(self) -> tuple[KLFlowModel, GPT2LMHeadModel]:
        gc.collect()  # the last timing's models
        torch.compiler.reset()
        torch.manual_seed(0)
        ours = self.config
        shape = {"n_layer": ours.num_hidden_layers, "n_embd": ours.hidden_size, "n_head": ours.num_attention_heads}
        shape |= {"vocab_size": ours.vocab_size, "n_positions": self.length + 1}
        # The same dropout as ours, the faster form of GPT-2's activation, and no token that ends the text early.
        rest = {"resid_pdrop": ours.dropout, "embd_pdrop": 0.0, "attn_pdrop": 0.0}
        rest |= {"activation_function": "gelu_pytorch_tanh", "bos_token_id": None, "eos_token_id": None}
        with self.device:
            return KLFlowModel(ours), GPT2LMHeadModel(GPT2Config(**shape, **rest))

    def _judged(self, ours: list[float], theirs: list[float], target: float, more: str) -> Outcome:
        ratio = statistics.median(a / b for a, b in zip(ours, theirs, strict=True))
        times = f"KL-Flow {statistics.median(ours) * 1e3:,.1f} ms, GPT-2 {statistics.median(theirs) * 1e3:,.1f} ms"
        aim = "" if self.shrunk else f", and the target is {target}"
        remark = f"{times}: {time_ratio(ours, theirs)} times{aim}. {more}"
        return Outcome(MEASURED if self.shrunk else MET if ratio <= target else MISSED, remark)

    def _training_step(self, model: nn.Module, optimizer: torch.optim.Optimizer, padded: bool = False) -> Job:
        ids = torch.randint(self.config.vocab_size, (self.batch, self.length), device=self.device)
        mask = torch.ones_like(ids) if padded else None
        if padded:
            mask[0, -1] = 0

        def step() -> None:
            with torch.autocast(self.device.type, torch.bfloat16):
                loss = model(ids, attention_mask=mask, labels=ids, use_cache=False).loss
            loss.backward()
            norm = nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            assert norm.isfinite(), f"The gradient of {type(model).__name__} is not finite."
            optimizer.step()
            model.zero_grad()

        return step

    def training(self, compiled: bool) -> Outcome:
        ours, gpt2 = self._models()
        rates = {name: value for name, value in self.recipe.items() if name.endswith("learning_rate")}
        args = KLFlowTrainingArguments(str(new_folder()), **rates)
        muon = MuonWithAdamW(parameter_groups(ours, args), (args.adam_beta1, args.adam_beta2))
        adamw = torch.optim.AdamW(gpt2.parameters(), args.learning_rate, fused=True)
        if compiled:
            ours.compile()
            gpt2.compile()
        jobs = [self._training_step(ours.train(), muon), self._training_step(gpt2.train(), adamw)]
        if not compiled:  # a second graph would take too long to compile
            jobs.append(self._training_step(ours, muon, padded=True))
        times = race(jobs, 3 * self.rounds, warm_up=2 * jobs)
        more = f"KL-Flow trains on {self.batch * self.length / statistics.median(times[0]):,.0f} tokens a second."
        if not compiled:
            padded = statistics.median(times[2])
            more += f" With padding, as in the recipe's batches, a step takes {padded * 1e3:,.1f} ms."
        return self._judged(times[0], times[1], TRAINING_TARGET, more)

    def sampling(self, compiled: bool) -> Outcome:
        ours, gpt2 = (model.bfloat16().eval() for model in self._models())
        start = torch.zeros(1, 1, dtype=torch.long, device=self.device)
        options = {"attention_mask": torch.ones_like(start), "do_sample": False, "pad_token_id": 0}
        if compiled:
            ours.compile()
            options["cache_implementation"] = "static"  # on a GPU, transformers then runs its steps as CUDA graphs

        def flow() -> None:
            assert ours.generate(max_new_tokens=self.length, num_inference_steps=self.steps).shape[1] == self.length

        def left_to_right(count: int = self.length) -> None:
            assert gpt2.generate(start, max_new_tokens=count, **options).shape[1] == count + 1

        times = race([flow, left_to_right], self.rounds, [flow, lambda: left_to_right(self.length if compiled else 4)])
        step = statistics.median(times[0]) / self.steps
        return self._judged(*times, SAMPLING_TARGET, f"A sampling step takes {step * 1e3:.2f} ms.")
