# bundled-infill. make_data.py writes the data. For your own code, name it with --data.
# klflow train examples/recipes/infill/infill.yaml --data infill.jsonl --output-dir runs/infill --resume
model: answerdotai/ModernBERT-base
tasks: cursor
max_length: 320
max_gap_tokens: 64
max_position_embeddings: 1024
lora_rank: 16
lora_from_layer: 8
learning_rate: 1e-3
warmup_steps: 15
warmdown_steps: 0.6
max_steps: 600
per_device_train_batch_size: 1
per_device_eval_batch_size: 1
gradient_accumulation_steps: 4
validation_size: 24
logging_steps: 10
save_steps: 50
eval_steps: 300
