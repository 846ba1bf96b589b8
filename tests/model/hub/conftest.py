import contextlib
import importlib
import threading

import pytest
import transformers.utils.hub
from huggingface_hub import constants, hf_api
from kit import busy_model
from stand_in_hub import TOKEN, StandInHub
from transformers import pipeline

with contextlib.suppress(ImportError):  # peft imports it, and it then asks the Hub for kernels: do that while offline
    importlib.import_module("bitsandbytes")


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """Points a signed-in client with an empty cache at the stand-in. It read its environment on import."""
    with StandInHub() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        for name, value in {
            "ENDPOINT": server.url,
            "HUGGINGFACE_CO_URL_TEMPLATE": server.url + "/{repo_id}/resolve/{revision}/{filename}",
            "HF_HUB_OFFLINE": False,
            "HF_HUB_DISABLE_XET": True,
            "HF_HUB_DISABLE_TELEMETRY": True,
            "HF_HUB_CACHE": str(tmp_path / "cache"),
        }.items():
            monkeypatch.setattr(constants, name, value)
        for client in (hf_api.api, transformers.utils.hub.hf_api()):
            monkeypatch.setattr(client, "endpoint", server.url)
        for name, value in {**server.environment(), "HF_TOKEN": TOKEN}.items():
            monkeypatch.setenv(name, value)
        yield server
        server.shutdown()
    assert not server.unknown


@pytest.fixture
def pipe(tokenizer):
    model = busy_model(self_conditioning=True)
    model.generation_config.update(num_inference_steps=3, max_new_tokens=8, max_gap_tokens=4)
    return pipeline("kl-flow-generation", model=model, tokenizer=tokenizer)


@pytest.fixture
def saved(pipe, tmp_path):
    pipe.save_pretrained(tmp_path / "saved")
    return tmp_path / "saved"
