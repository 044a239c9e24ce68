import hashlib
import os
import subprocess
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from monai.networks.nets import DiffusionModelUNet
from monai.networks.schedulers import DDPMScheduler, RFlowScheduler
from safetensors.torch import save_file

from InvTagLogic.core.errors import InputError
from InvTagLogic.priors import medforj, medforj_blocks
from InvTagLogic.priors.medforj import MedForjPrior, is_medforj_file, load_medforj
from InvTagLogic.priors.network import DiffusionUNet
from InvTagLogic.priors.weights_file import save_network

CPU = torch.device("cpu")
KINDS = ["noise", "clean", "velocity", "flow", "rflow"]
NAME = "MedForj-weights-flow_ema.safetensors"
MEAN, SPREAD = 0.4, 0.05


def exact_network(kind):
    """What training converges to when each voxel is Gaussian. It learns the noise level from MONAI's schedulers."""
    scheduler = RFlowScheduler(1000) if kind == "rflow" else DDPMScheduler(1000, "linear_beta")
    one, zero = torch.ones(1, 1, 1, 1, 1), torch.zeros(1, 1, 1, 1, 1)

    def network(x, timesteps):
        assert all(side % 16 == 0 for side in x.shape[2:])
        below = timesteps.long()
        a, b = (
            torch.lerp(*(scheduler.add_noise(*parts, t) for t in (below, below + 1)), timesteps - below)
            for parts in ((one, zero), (zero, one))
        )
        mean, variance = 2 * MEAN - 1, (2 * SPREAD) ** 2
        clean = mean + a * variance / (a**2 * variance + b**2) * (x - a * mean)
        noise = (x - a * clean) / b
        targets = [noise, clean, a * noise - b * clean, noise - clean, clean - noise]
        return targets[KINDS.index(kind)]

    return network


@pytest.mark.parametrize("kind", KINDS)
@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.floats(0.01, 10), st.tuples(*[st.integers(1, 20)] * 3))
def test_each_kind_of_prediction_gives_the_posterior_mean_and_its_gradient(kind, sigma, shape):
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    noisy = (MEAN + (SPREAD**2 + sigma**2) ** 0.5 * noise).requires_grad_()
    denoised = MedForjPrior(exact_network(kind), kind).denoise(noisy, sigma)
    shrink = SPREAD**2 / (SPREAD**2 + sigma**2)
    assert torch.allclose(denoised, MEAN + shrink * (noisy - MEAN), atol=5e-4)
    assert torch.allclose(torch.autograd.grad(denoised.sum(), noisy)[0], torch.tensor(shrink), atol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_all_but_rflow_clip_their_estimate(kind):
    prior = MedForjPrior(lambda x, _: x if kind == "clean" else 0 * x, kind)
    denoised = prior.denoise(torch.tensor([[[-1.0, 2.0]]]), 0.0)
    assert denoised.flatten().tolist() == ([-1, 2] if kind == "rflow" else [0, 1])


def test_a_clean_estimate_that_is_clipped_still_passes_the_gradient():
    noisy = torch.tensor([[[-1.0, 0.3, 2.0]]], requires_grad=True)
    denoised = MedForjPrior(lambda x, _: 0.9 * x, "clean").denoise(noisy, 0.0)
    assert denoised.flatten().tolist() == pytest.approx([0, 0.32, 1])
    assert torch.autograd.grad(denoised.sum(), noisy)[0].flatten().tolist() == pytest.approx([0.9] * 3)


class Amplifier(torch.nn.Module):
    """x / 2, by way of x times `gain`."""

    def __init__(self, gain):
        super().__init__()
        self.gain, self.precisions = gain, []

    def forward(self, x, _):
        self.precisions.append(x.dtype)
        return x * self.gain / (2 * self.gain)


@pytest.mark.parametrize(("gain", "weight", "passes"), [(1, 1e-9, 1), (1, 1e9, 1), (1e6, 1, 2), (2**-20, 1, 2)])
def test_float16_neither_loses_a_small_gradient_nor_overflows(gain, weight, passes):
    network, noisy = Amplifier(gain), torch.full((2, 2, 2), 0.75, requires_grad=True)
    denoised = MedForjPrior(network, "clean", torch.float16).denoise(noisy, 0.0)
    (gradient,) = torch.autograd.grad(weight * denoised.sum(), noisy)
    assert torch.allclose(denoised, torch.tensor(0.625)) and torch.allclose(gradient / weight, torch.tensor(0.5))
    assert network.precisions == [torch.float16, torch.float32][:passes]


@pytest.fixture(scope="module")
def plain_network():
    torch.manual_seed(0)
    network = DiffusionModelUNet(3, 1, 1, 2, (16, 32, 64, 128, 256), (False,) * 4 + (True,), 8, num_head_channels=8)
    for parameter in network.requires_grad_(False).parameters():
        if not parameter.any():
            parameter.normal_(0, 0.01)
    assert sum(parameter.numel() for parameter in network.parameters()) == 41_245_217
    return network.eval()


@pytest.fixture(scope="module")
def weights(plain_network, tmp_path_factory):
    path = tmp_path_factory.mktemp("medforj") / NAME
    save_file(plain_network.state_dict(), path)
    yield path
    path.unlink()


def denoise_and_differentiate(prior):
    noisy = torch.rand(30, 32, 16, generator=torch.Generator().manual_seed(0)).requires_grad_()
    kept = {}

    def keep(tensor):
        if tensor.requires_grad:
            kept[tensor.data_ptr()] = tensor.numel()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        denoised = prior.denoise(noisy, 0.3)
    return denoised, torch.autograd.grad(denoised.square().sum(), noisy)[0], sum(kept.values())


@pytest.mark.parametrize(("precision", "tolerance"), [(torch.float32, 1e-4), (torch.bfloat16, 0.05)])
def test_the_real_architecture_gives_monais_gradient_and_keeps_less_for_it(
    plain_network, weights, monkeypatch, precision, tolerance
):
    monkeypatch.setattr(medforj, "half_precision", lambda _: precision)
    monkeypatch.setattr(medforj_blocks, "SLAB_VOXELS", 6 * 32 * 16)
    *expected, plain_kept = denoise_and_differentiate(MedForjPrior(plain_network, "flow"))
    *found, kept = denoise_and_differentiate(load_medforj(weights, CPU))
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).norm() < tolerance * theirs.norm()
    assert kept < 0.3 * plain_kept


def test_an_older_checkpoint_is_loaded_as_the_kind_that_its_name_says(plain_network, tmp_path):
    path = tmp_path / "ddpm-sample-epoch100.pt"
    torch.save({"model": plain_network.state_dict(), "epoch": 100}, path)
    prior = load_medforj(path, CPU)
    assert is_medforj_file(path)
    assert prior.prediction == "clean"
    assert torch.allclose(prior.network.conv_in.conv.weight.float(), plain_network.conv_in.conv.weight, atol=2e-3)
    path.unlink()


def test_files_are_told_apart_by_what_they_hold(weights, tmp_path):
    save_network(DiffusionUNet((8, 8)), tmp_path / NAME)
    assert is_medforj_file(weights)
    assert not is_medforj_file(tmp_path / NAME)
    assert not is_medforj_file(tmp_path / "missing.safetensors")


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("weights.safetensors", Path.touch, "does not say"),
        ("flow-or-noise.safetensors", Path.touch, "does not say"),
        ("MedForj-weights-ldm_rflow_ema.safetensors", Path.touch, "latent"),
        (NAME, Path.touch, "damaged"),
        (NAME, lambda path: save_file({"conv_in.conv.weight": torch.zeros(1)}, path), "another network"),
        ("flow.pt", lambda path: torch.save({"model": Path("not weights")}, path), "more than weights"),
    ],
)
def test_unusable_weights_are_named(tmp_path, name, write, cause):
    write(tmp_path / name)
    with pytest.raises(InputError, match=cause) as refusal:
        load_medforj(tmp_path / name, CPU)
    assert name in str(refusal.value)


def test_a_missing_package_is_named(weights, monkeypatch):
    monkeypatch.setitem(sys.modules, "einops", None)
    with pytest.raises(InputError, match=r"needs einops.*extra"):
        load_medforj(weights, CPU)


@contextmanager
def hub_on_loopback(content):
    requests = []

    class Hub(BaseHTTPRequestHandler):
        def do_HEAD(self):
            requests.append(self.command)
            found = self.path == f"/piksl-research/medforj-brain-t1w-3d/resolve/main/{NAME}"
            self.send_response(200 if found else 404)
            self.send_header("X-Repo-Commit", "0" * 40)
            self.send_header("ETag", f'"{hashlib.sha256(content).hexdigest()}"')
            self.send_header("Content-Length", str(len(content) * found))
            self.end_headers()
            return found

        def do_GET(self):
            self.wfile.write(content if self.do_HEAD() else b"")

    with HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server.server_port, requests
        finally:
            server.shutdown()


def download(port, cache, **variables):
    """In a process of its own, since huggingface_hub reads the hub's address when it is imported."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("HF_", "HUGGING"))}
    environment |= {"HF_ENDPOINT": f"http://127.0.0.1:{port}", "HF_HOME": str(cache), "no_proxy": "127.0.0.1"}
    script = "from InvTagLogic.priors.medforj_download import published_weights; print(published_weights())"
    return subprocess.run([sys.executable, "-c", script], env=environment | variables, capture_output=True, text=True)


def test_the_weights_are_downloaded_once(weights, tmp_path, monkeypatch):
    with hub_on_loopback(weights.read_bytes()) as (port, requests):
        first = download(port, tmp_path)
        assert "GET" in requests, first.stderr
        requests.clear()
        assert download(port, tmp_path).stdout == first.stdout
        assert not requests
    monkeypatch.setattr(medforj, "published_weights", lambda: Path(first.stdout.strip()))
    assert load_medforj(None, CPU).prediction == "flow"


def test_offline_the_message_says_where_to_get_the_file(tmp_path):
    with hub_on_loopback(b"") as (port, _):
        message = download(port, tmp_path, HF_HUB_OFFLINE="1").stderr.splitlines()[-1]
    assert f"InputError: {NAME} cannot be downloaded" in message
    assert "https://huggingface.co/piksl-research/medforj-brain-t1w-3d" in message
