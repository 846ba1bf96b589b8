"""Other libraries' ways to our models: the Auto classes, peft, a server and lm-evaluation-harness."""
