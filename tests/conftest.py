import gc
import os
import tempfile

os.environ.update(HF_HUB_OFFLINE="1", TOKENIZERS_PARALLELISM="false", OMP_NUM_THREADS="1")
os.environ["GRADIO_ANALYTICS_ENABLED"] = "False"
os.environ.setdefault(
    "KLFLOW_TEST_MODELS", os.path.join(os.environ.get("HF_HOME", os.path.expanduser("~/.cache/huggingface")), "hub")
)
os.environ["HF_HOME"] = (_home := tempfile.TemporaryDirectory(prefix="klflow-tests-")).name

import pytest
import torch
from downloads import download, in_the_cache, pytest_runtest_makereport  # noqa: F401
from hypothesis import settings
from kit import STORIES

from hf_klflow.training.tokenizer import train_tokenizer

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def tokenizer():
    return train_tokenizer([{"text": text} for text in STORIES], 300)


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk through all that torch and transformers have imported
    gc.set_threshold(200_000)  # frequent collections slow the tests that write thousands of sequences


def pytest_unconfigure():
    _home.cleanup()
