"""What `Trainer`'s loop calls: the optimizer, guards, validation and checkpoints."""
