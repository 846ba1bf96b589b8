"""Every feature gives the CPU's result on one GPU, on two with a device map, and on MPS. All are pretended."""

import functools

import pytest
import torch
from device_checks.features import FEATURES, LANES
from device_checks.places import Place
from pretend import pretend

CPU = Place("cpu")
PLACES = [Place("cuda:0"), Place("cuda:0", "cuda:1"), Place("mps:0")]
pytestmark = pytest.mark.xdist_group("devices")  # they share models and the CPU's results


@functools.cache
def on_the_cpu(name):
    with torch.compiler.set_stance("force_eager"):
        return FEATURES[name](CPU)


@pytest.fixture(autouse=True)
def _restored_precision(monkeypatch):
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "no")


@pytest.mark.parametrize("place", PLACES, ids=str)
@pytest.mark.parametrize("name", FEATURES)
def test_feature_gives_the_result_of_the_cpu(name, place):
    expected = on_the_cpu(name)
    with pretend(place.device.type):
        found = FEATURES[name](place)
    FEATURES[name].compare(found, expected)


@pytest.mark.filterwarnings("ignore:The following device_map keys")  # Accelerate, of a buffer at the top level
@pytest.mark.parametrize("kind", ["flow", "llama"])
def test_automatic_device_map_over_two_gpus_writes_the_text_of_the_cpu(kind):
    def write(model):
        return model.generate(torch.arange(5, 12, device=model.device)[None], seed=0, **LANES).tolist()

    room = {0: 4 * CPU.model(kind).num_parameters() * 4 // 5, 1: 10**9}
    with pretend("cuda"):
        model = Place("cuda:0").load(kind, device_map="auto", max_memory=room)
        assert {str(weight.device) for weight in model.parameters()} == {"cuda:0", "cuda:1"}
        found = write(model)
    assert found == write(CPU.model(kind))


def test_pretended_devices_refuse_what_real_ones_do():
    with pretend("cuda"):
        here, first, second = torch.ones(2), torch.ones(2, device="cuda"), torch.ones(2).to("cuda:1")
        assert [str(each.device) for each in (here, first[:1] * here[0], second[here.long()])] == [
            "cpu",
            "cuda:0",
            "cuda:1",
        ]
        for mistake in (lambda: here + first, lambda: torch.cat([first, second]), lambda: second[first.long()]):
            with pytest.raises(RuntimeError, match="two devices"):
                mistake()
    with pretend("mps"), pytest.raises(TypeError, match="float64"):
        torch.ones(2, device="mps").double()
