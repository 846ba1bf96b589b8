# FineFineWeb, 150M parameters, 10B tokens.
# Not yet run on a GPU. docs/paper-recipes.md has the command and the source of each value.
output_dir: runs/finefineweb-150m

# From the paper.
data: m-a-p/FineFineWeb
preset: paper
max_length: 1024
max_steps: 76294
learning_rate: 0.00036

# From the authors' released configuration. A step is 128 sequences on four GPUs, and the rates scale linearly with that.
per_device_train_batch_size: 32
gradient_accumulation_steps: 1
muon_learning_rate: 0.002
embedding_learning_rate: 0.00036
weight_decay: 0
warmup_steps: 0
warmdown_steps: 1000

# Our choices.
tokenizer: openai-community/gpt2
streaming: true
bf16: true
save_steps: 1000
dataloader_num_workers: 1
ddp_timeout: 7200  # the other processes wait while the first one tokenizes
