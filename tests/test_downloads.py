"""CI does not let the tests of real models skip quietly."""

import os
import subprocess
import sys
from pathlib import Path

TESTS = """
import pytest
import downloads

@pytest.fixture(autouse=True)
def hub(monkeypatch, request):
    monkeypatch.setattr(downloads, "is_served", lambda name: "broken" in request.node.name)
    monkeypatch.setattr(downloads, "snapshot_download", lambda *args, **kwargs: 1 / 0)

def test_parent_is_not_served(in_the_cache): in_the_cache("answerdotai/ModernBERT-base")
def test_download_is_broken(in_the_cache): in_the_cache("answerdotai/ModernBERT-base")
def test_other_model_is_not_served(download): download("distilbert/distilgpt2")
def test_bundled_adapter_skips_for_another_reason(): pytest.skip("no time")
"""


def test_only_a_parent_that_cannot_be_had_excuses_a_skip(tmp_path):
    (tmp_path / "test_some.py").write_text(TESTS)
    environment = {"CI": "1", "KLFLOW_TEST_MODELS": str(tmp_path), "PYTHONPATH": str(Path(__file__).parent)}
    environment = os.environ | environment | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "-p", "downloads", "-v"]
    output = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout
    assert "test_parent_is_not_served SKIPPED" in output and "3 failed, 1 skipped" in output
