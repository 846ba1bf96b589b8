# Python infilling, from the pretrained 1.5B model: 10% to 90% of the lines are hidden.
# Not yet run on a GPU. docs/paper-recipes.md has the command and the source of each value.
output_dir: runs/python-infilling

# From the paper.
data: jtatman/python-code-dataset-500k
prompt_column: instruction
completion_column: output
model: runs/finefineweb-1.5b
tasks: lines
max_gap_tokens: 40
max_length: 1024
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
max_steps: 30518
bf16: true
save_steps: 1000
dataloader_num_workers: 1
ddp_timeout: 7200  # the other processes wait while the first one tokenizes
