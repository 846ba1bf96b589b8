"""Train a translator from nothing, and score it on the validation pairs. Needs sacrebleu.

python examples/train_translation.py --data examples/data/german-english.csv --output-dir runs/de-en --max-steps 100
python examples/train_translation.py --data wmt/wmt14 --data-config de-en --languages de en --output-dir runs/de-en
"""

import argparse

import sacrebleu
from transformers import AutoTokenizer, pipeline, set_seed

from hf_klflow import KLFlowConfig, KLFlowModel, KLFlowTrainer, KLFlowTrainingArguments
from hf_klflow.data import load_data

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", required=True)
parser.add_argument("--data-config")
parser.add_argument(
    "--languages", nargs=2, help="for rows with a nested 'translation'; not needed for prompt/completion"
)
parser.add_argument("--tokenizer", default="openai-community/gpt2")
parser.add_argument("--output-dir", required=True)
parser.add_argument("--max-steps", type=int, default=7000)
args = parser.parse_args()

set_seed(0)
columns = args.languages and {
    "prompt": f"translation.{args.languages[0]}",
    "completion": f"translation.{args.languages[1]}",
}
data = load_data(args.data, config_name=args.data_config, columns=columns)
tokenizer = AutoTokenizer.from_pretrained(args.tokenizer)
model = KLFlowModel(KLFlowConfig.from_preset("tiny", vocab_size=len(tokenizer)))

training = KLFlowTrainingArguments(args.output_dir, max_steps=args.max_steps, per_device_train_batch_size=32)
trainer = KLFlowTrainer(model, training, train_dataset=data["train"], processing_class=tokenizer)
trainer.train()
trainer.save_model()

pipe = pipeline("kl-flow-generation", model=args.output_dir, return_full_text=False, truncation=True)
results = pipe(data["validation"]["prompt"], batch_size=32, seed=0)
translations = [records[0]["generated_text"] for records in results]
print(sacrebleu.corpus_bleu(translations, [list(data["validation"]["completion"])]))
