"""Your own estimator in a comparison: this class, and conf/estimator/mine.yaml beside it.

From the repository's root:

    python evaluate.py --config-dir examples/conf estimator=mine 'baselines=[ls,dlomp]' 'snr_db=[0]'
"""

import torch

import nf_torch as nf


class DelayFilter(torch.nn.Module):
    """Least squares that keeps only the strongest delays. Name `system` or `num_paths` in __init__ to get them."""

    def __init__(self, num_delays: int) -> None:
        super().__init__()
        self.num_delays = num_delays

    def forward(self, pilots: nf.Pilots) -> nf.Estimate:
        delays = torch.fft.ifft(pilots.front_end.back_project(pilots.y), dim=1)
        power = delays.abs().square().sum(2, keepdim=True)
        kept = power >= power.topk(self.num_delays, dim=1).values[:, -1:]
        return nf.Estimate(torch.fft.fft(delays * kept, dim=1))
