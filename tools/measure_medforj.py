"""Time and peak memory of one DPS step through MedForj's architecture, with random weights.

python tools/measure_medforj.py [X Y Z] [--device cuda] [--gradient FILE]

FILE keeps the gradient. If it is there already, as from another version of InvTag, the two are compared.
"""

import argparse
import resource
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from safetensors.torch import load_file, save_file

from InvTagLogic.priors.medforj import load_medforj
from InvTagLogic.priors.medforj_network import build_network


def random_weights(name: str, like: torch.Tensor) -> torch.Tensor:
    """Each layer keeps the size of its input, so that the deepest ones count in the gradient too."""
    if like.ndim > 1:
        return torch.randn_like(like) / like[0].numel() ** 0.5
    return 0.1 * torch.randn_like(like) + name.endswith("weight")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shape", nargs="*", type=int, default=[192, 224, 192])
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--gradient", type=Path, metavar="FILE")
    args = parser.parse_args()
    torch.manual_seed(0)
    with TemporaryDirectory() as folder:
        file = Path(folder, "rflow.safetensors")  # the kind that is not clipped
        save_file({name: random_weights(name, like) for name, like in build_network().state_dict().items()}, file)
        prior = load_medforj(file, args.device)
    noisy, scan = torch.rand(args.shape).to(args.device).requires_grad_(), torch.rand(args.shape).to(args.device)
    start, start_cpu = time.perf_counter(), time.process_time()
    gradient = torch.autograd.grad((prior.denoise(noisy, 0.5) - scan).square().sum(), noisy)[0].cpu()
    seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - start_cpu
    assert gradient.isfinite().all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    if args.device.type == "cuda":
        peak = torch.cuda.max_memory_reserved(args.device)
    print(f"{args.shape}, {prior.precision} on {args.device}, threads: {torch.get_num_threads()}")
    print(f"{seconds:.1f} s, {cpu_seconds:.1f} s of processor time, {peak / 1e9:.1f} GB at the peak")
    if args.gradient and args.gradient.exists():
        other = load_file(args.gradient)["gradient"].double()
        print(f"The gradients differ by {(gradient - other).norm() / other.norm():.1e} of their norm")
    elif args.gradient:
        save_file({"gradient": gradient}, args.gradient)
