# bundled-flow: the first bundled model learns on from a left-to-right teacher's stories, which are simpler than real ones.
#   python examples/write_with_teacher.py --teacher bundled-lanes --data STORIES --limit 8640 --output-dir TAUGHT
#   klflow train stories-flow.yaml --model bundled --data TAUGHT --output-dir FOLDER
# The generation settings in its card were set afterwards.
tasks: continue=0.86,spans=0.14
masked_share: 0
max_gap_tokens: 16
max_length: 128
max_steps: 3000
per_device_train_batch_size: 16
learning_rate: 0.002
weight_decay: 0.02
warmup_steps: 30
warmdown_steps: 0.75
save_steps: 100
eval_steps: 3000
