# The bundled lanes model: a small Llama is trained left to right, and then converted.
#   python examples/train_left_to_right.py --data STORIES --output-dir PARENT --tokenizer hf_klflow/assets/stories \
#       --epochs 4 --batch-size 16 --learning-rate 0.003
#   klflow train stories-lanes.yaml --data STORIES --output-dir FOLDER --model PARENT
# Its saved settings, tokens_per_step=5 and max_new_tokens=400, were then chosen on the validation stories.
tasks: continue=0.86,spans=0.14
lanes: flow=4,1=1,2=2,4=8,8=5
max_gap_tokens: 16
max_steps: 1100
per_device_train_batch_size: 16
train_sampling_strategy: group_by_length
optim: muon
learning_rate: 0.001
muon_learning_rate: 0.004
weight_decay: 0.05
warmdown_steps: 0.7
save_steps: 300
eval_steps: 1100
