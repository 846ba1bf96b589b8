# FineFineWeb, 1.5B parameters, 10B tokens. The conditional recipes start from this model.
# Not yet run on a GPU. docs/paper-recipes.md has the command and the source of each value.
output_dir: runs/finefineweb-1.5b

# From the paper.
data: m-a-p/FineFineWeb
preset: paper
max_length: 1024
max_steps: 76294
learning_rate: 0.00036

# From the authors' released configuration. A step is 128 sequences on four GPUs, and the rates scale linearly with that.
per_device_train_batch_size: 8
gradient_accumulation_steps: 4
muon_learning_rate: 0.002
embedding_learning_rate: 0.00036
weight_decay: 0
warmup_steps: 0
warmdown_steps: 1000

# Our choices.
num_hidden_layers: 48  # GPT-2 XL's shape
hidden_size: 1600
num_attention_heads: 25
tokenizer: openai-community/gpt2
streaming: true
bf16: true
save_steps: 1000
dataloader_num_workers: 1
ddp_timeout: 7200  # the other processes wait while the first one tokenizes
