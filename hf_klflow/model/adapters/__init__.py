"""PEFT adapters: their files, their settings, and what peft does not do for them."""
