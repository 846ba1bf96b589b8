"""A row of a benchmark, as it is named on the command line."""

import re

import yaml


def settings_of(row: str) -> dict[str, object]:
    """For "sampler=jump,num_inference_steps=8", those two settings. A name such as "saved" has none."""
    return {key: yaml.safe_load(value) for key, value in re.findall(r"(\w+)=([^,]+)", row)}
