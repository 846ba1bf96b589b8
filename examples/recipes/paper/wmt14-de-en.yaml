# WMT14 German to English, from the pretrained 1.5B model.
# Not yet run on a GPU. docs/paper-recipes.md has the command and the source of each value.
output_dir: runs/wmt14-de-en

# From the paper.
data: wmt/wmt14
data_config: de-en
prompt_column: translation.de
completion_column: translation.en
model: runs/finefineweb-1.5b
max_length: 512
max_steps: 61036
learning_rate: 0.00036

# From the authors' released configuration. A step is 128 sequences on four GPUs, and the rates scale linearly with that.
per_device_train_batch_size: 16
gradient_accumulation_steps: 2
muon_learning_rate: 0.002
embedding_learning_rate: 0.00036
weight_decay: 0
warmup_steps: 0
warmdown_steps: 1000

# Our choices.
bf16: true
save_steps: 1000
dataloader_num_workers: 1
ddp_timeout: 7200  # the other processes wait while the first one tokenizes
