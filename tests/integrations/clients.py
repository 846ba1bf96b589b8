"""What other libraries need around them: a running server, and task files."""

import contextlib
import json
import socket
import threading

from kit import STORIES
from transformers import pipeline


@contextlib.contextmanager
def served(name, pipe=None, **limits):
    """The address of a server on a free port of loopback."""
    from hf_klflow.integrations.server import Server, build_app

    server = Server(build_app(pipe or pipeline("kl-flow-generation", model=name), name, **limits), grace_seconds=0.2)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}/v1"
        finally:
            server.should_exit = True
            thread.join()


def write_tasks(folder):
    """One task of lm-evaluation-harness for each kind of request. The last texts are longer than any tiny model."""
    folder.mkdir(exist_ok=True)
    texts = [*STORIES[:3], " ".join(STORIES[:12])]
    rows = [{"text": text, "choices": ["ball", "red hat."], "label": 0} for text in texts]
    (folder / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    data = {"dataset_path": "json", "dataset_kwargs": {"data_files": {"test": str(folder.resolve() / "rows.jsonl")}}}
    for name, kind, fields in [
        ("my_choices", "multiple_choice", {"doc_to_choice": "choices", "doc_to_target": "label"}),
        ("my_texts", "loglikelihood_rolling", {"doc_to_text": ""}),
        ("my_answers", "generate_until", {"generation_kwargs": {"until": ["e"], "max_gen_toks": 8}}),
    ]:
        task = {"task": name, "output_type": kind, "test_split": "test", "doc_to_text": "text", "doc_to_target": "text"}
        (folder / f"{name}.yaml").write_text(json.dumps(task | data | fields))
