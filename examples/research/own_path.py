"""Train and sample on another path: the straight line x_t = (1 - t) x_0 + t x_1, in place of the KL geodesic.

python examples/research/own_path.py --data examples/data/stories.txt --output-dir runs/line --max-steps 300
"""

import argparse

import torch
import torch.nn.functional as F
from transformers import AutoTokenizer, pipeline, set_seed

from hf_klflow import BUNDLED_MODEL, KLFlowConfig, KLFlowModel, KLFlowTrainer, KLFlowTrainingArguments, SamplerStep
from hf_klflow.data import load_data


class StraightLineModel(KLFlowModel):
    def forward(self, input_ids, attention_mask=None, labels=None, role_ids=None, num_items_in_batch=None, **kwargs):
        given = labels == -100  # the prompt, and padding
        x_1 = F.one_hot(torch.where(given, input_ids, labels), self.config.vocab_size).float()
        x_0 = F.normalize(torch.empty_like(x_1).exponential_(), p=1, dim=-1)  # Dirichlet(1)
        t = self.config.max_flow_time * torch.rand(len(x_1), device=x_1.device)
        x_t = torch.where(given[..., None], x_1, x_0.lerp(x_1, t[:, None, None]))
        logits = self.denoise(x_t, t, attention_mask, given=given, role_ids=role_ids)
        total = F.cross_entropy(logits[~given], labels[~given], reduction="sum")
        return {"loss": total / (num_items_in_batch or (~given).sum())}


def along_the_line(step: SamplerStep) -> torch.Tensor:
    """An Euler step. The state holds any point as x_t = softmax((1 - t) log z), with a mean z near 1."""
    x_t = ((1 - step.time) * step.log_z).softmax(-1)
    x_next = x_t.lerp(step.probs, (step.next_time - step.time) / (1 - step.time))
    return (x_next * x_next.shape[-1]).log() / (1 - step.next_time)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", required=True)
parser.add_argument("--output-dir", required=True)
parser.add_argument("--max-steps", type=int, default=3000)
args = parser.parse_args()

set_seed(0)
tokenizer = AutoTokenizer.from_pretrained(BUNDLED_MODEL)
# The direct denoiser knows nothing of the geodesic.
path = {"denoiser": "direct", "self_conditioning": False, "max_flow_time": 0.1, "time_schedule": "time"}
model = StraightLineModel(KLFlowConfig.from_preset("tiny", vocab_size=len(tokenizer), input_top_k=None, **path))
training = KLFlowTrainingArguments(args.output_dir, max_steps=args.max_steps, max_length=64)
trainer = KLFlowTrainer(model, training, train_dataset=load_data(args.data)["train"], processing_class=tokenizer)
trainer.train()
trainer.save_model()

pipe = pipeline("kl-flow-generation", model=args.output_dir, sampler=along_the_line)
print(pipe("Once upon a time", max_new_tokens=24, seed=0)[0]["generated_text"])
