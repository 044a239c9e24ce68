"""Time and peak memory of one DPS step through MedForj's architecture, with random weights.

python tools/measure_medforj.py [X Y Z]
"""

import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from safetensors.torch import save_file

from InvTagLogic.priors.medforj import load_medforj
from InvTagLogic.priors.medforj_network import build_network

if __name__ == "__main__":
    shape = [int(side) for side in sys.argv[1:]] or [192, 224, 192]
    torch.manual_seed(0)
    with TemporaryDirectory() as folder:
        weights = {name: 0.02 * torch.randn_like(tensor) for name, tensor in build_network().state_dict().items()}
        save_file(weights, Path(folder, "flow.safetensors"))
        prior = load_medforj(Path(folder, "flow.safetensors"), torch.device("cpu"))
    noisy, scan = torch.rand(shape, requires_grad=True), torch.rand(shape)
    start, start_cpu = time.perf_counter(), time.process_time()
    (prior.denoise(noisy, 0.5) - scan).square().sum().backward()
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - start_cpu
    assert noisy.grad.isfinite().all()
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(f"{shape}, {prior.precision}, threads: {torch.get_num_threads()}")
    print(f"Norm of the gradient: {noisy.grad.double().norm():.7g}")
    print(f"{seconds:.1f} s, {cpu_seconds:.1f} s of processor time, {peak_gb:.1f} GB at the peak")
