"""Training data from files, folders and the Hub, as rows of `text`, `prompt` and `completion`, or `messages`."""

from hf_klflow.data.loader import load_data

__all__ = ["load_data"]
