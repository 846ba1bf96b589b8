# Four GPUs in one machine that share the weights, gradients and optimizer state. Not yet run on a GPU.
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
mixed_precision: bf16
num_machines: 1
num_processes: 4
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP  # each block, ours or a parent's
  fsdp_reshard_after_forward: true
  fsdp_state_dict_type: FULL_STATE_DICT  # so that what is saved loads with from_pretrained
  fsdp_cpu_ram_efficient_loading: false  # every process builds the model, its unigram prior included
