# Converts Qwen3-1.7B-Base on eight H100s. Never run: not on a GPU, and not with this parent or this data.
#   accelerate launch --config_file examples/accelerate/ddp-4gpu.yaml --num_processes 8 -m hf_klflow train qwen3-1.7b.yaml
# The values are a starting point, not tuned. For an 8B parent, add --model Qwen/Qwen3-8B-Base --lora-rank 64.
output_dir: runs/qwen3-1.7b
model: Qwen/Qwen3-1.7B-Base
data: HuggingFaceFW/fineweb-edu
data_config: sample-10BT
streaming: true

tasks: continue=9,spans=1
lanes: flow=3,1=2,2=3,4=8,8=4
lane_tokens: 48
max_length: 1024
max_steps: 8000  # of 256 sequences on eight GPUs: at most 2.1B positions
per_device_train_batch_size: 16
gradient_accumulation_steps: 2
learning_rate: 0.00005
bf16: true
gradient_checkpointing: true
save_steps: 1000
dataloader_num_workers: 2
