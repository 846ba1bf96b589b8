"""Real models for the tests. The suite is offline, with an empty cache, so these go through the user's own."""

import os

import pytest
from huggingface_hub import constants, get_hf_file_metadata, hf_hub_url, snapshot_download, try_to_load_from_cache

FILES = ["*config.json", "tokenizer*.json", "vocab.*", "merges.txt", "model.safetensors", "README.md"]
NOT_SERVED = "is neither in the cache nor served"


def is_served(name):
    try:
        return bool(get_hf_file_metadata(hf_hub_url(name, "model.safetensors")))
    except Exception:  # the client has many errors for a Hub that refuses or cannot be reached
        return False


@pytest.fixture
def download(monkeypatch):
    """Gives a model's folder. Once the Hub offers the model, a download that fails is an error."""
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    cache = os.environ["KLFLOW_TEST_MODELS"]

    def download(name):
        if is_served(name):
            return snapshot_download(name, allow_patterns=FILES, cache_dir=cache)
        if isinstance(weights := try_to_load_from_cache(name, "model.safetensors", cache), str):
            return os.path.dirname(weights)
        pytest.skip(f"{name} {NOT_SERVED}")

    return download


@pytest.fixture
def in_the_cache(download, monkeypatch):
    """Lets a bundled adapter find its parent by name."""

    def in_the_cache(name):
        download(name)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", os.environ["KLFLOW_TEST_MODELS"])
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)

    return in_the_cache


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """In CI, a test of a bundled or downloaded model may skip only because ModernBERT or SmolLM2 cannot be had."""
    report = yield
    watched = "download" in item.fixturenames or "bundled" in item.name
    if os.environ.get("CI") and watched and report.skipped:
        reason = str(report.longrepr)
        if not (NOT_SERVED in reason and ("ModernBERT" in reason or "SmolLM2" in reason)):
            report.outcome, report.longrepr = "failed", f"This test may not skip in CI: {reason}"
    return report
