# A drafter for Qwen3-8B on one H100. Never run: not on a GPU, and not with this parent. The values are not tuned.
# klflow train-drafter examples/recipes/drafter/qwen3-8b.yaml --data prompts.jsonl --resume
# Use prompts like those that you serve, 100,000 or more.
output_dir: runs/qwen3-8b-drafter
model: Qwen/Qwen3-8B
bf16: true

max_length: 2048
max_new_tokens: 512
answer_batch_size: 64  # the parent's weights take 16 GB, and its cache for these up to 20 GB
answers_in_memory: 1024  # in the host's memory, at 33 KB a token: up to 69 GB, and 25 GB for texts of 750 tokens
passes: 2

num_train_epochs: 1
learning_rate: 0.0005
per_device_train_batch_size: 2
gradient_accumulation_steps: 8
per_device_eval_batch_size: 8
save_steps: 500
