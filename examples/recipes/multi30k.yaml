# German to English on a CPU. It does best on a teacher's answers, as docs/results.md shows.
#   klflow train multi30k.yaml --data PAIRS --output-dir FOLDER
preset: tiny
vocab_size: 3072
max_length: 80
max_steps: 7000
per_device_train_batch_size: 32
train_sampling_strategy: group_by_length
masked_share: 0.75
prompt_dropout: 0.1
save_steps: 1000
