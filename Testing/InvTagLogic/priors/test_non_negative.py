import torch

from InvTagLogic.priors.prior import NonNegative


def test_noise_leaves_no_haze_in_air_and_tissue_keeps_its_detail():
    noisy = 0.015 * torch.randn((40, 24, 24), generator=torch.Generator().manual_seed(0))
    noisy[24:] += 0.4
    clean, clipped = (NonNegative(error).denoise(noisy, 0.1) for error in (0.015, 0))
    assert clean.min() == 0 and clean[:16].mean() < clipped[:16].mean() / 10
    assert (clean - noisy)[25:].abs().max() < 1e-3
