# bundled-drafter. prompts.py writes the prompts.
# klflow train-drafter examples/recipes/drafter/bundled.yaml --data runs/prompts --output-dir runs/drafter --resume
model: HuggingFaceTB/SmolLM2-135M-Instruct
num_train_epochs: 1
passes: 3
answers_in_memory: 3584
answer_batch_size: 64
per_device_train_batch_size: 8
per_device_eval_batch_size: 8
gradient_accumulation_steps: 1
warmup_steps: 20
warmdown_steps: 0.6
logging_steps: 32
save_steps: 128
eval_steps: 1344
