"""What a run tells its user: progress, samples and the model card."""
