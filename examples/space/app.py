"""`klflow demo` as a Hugging Face Space. The Space sets the address to listen on, and may set KLFLOW_MODEL."""

import os

from hf_klflow.cli import main

model = os.environ.get("KLFLOW_MODEL", "bundled-lanes")
host, port = os.environ.get("GRADIO_SERVER_NAME", "127.0.0.1"), os.environ.get("GRADIO_SERVER_PORT", "7860")
raise SystemExit(main(["demo", f"--model={model}", f"--host={host}", f"--port={port}"]))
