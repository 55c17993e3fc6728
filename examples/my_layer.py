"""Your own DL-OMP layer. From the repository's root, train it from the shipped weights, and compare it:

python train.py --config-dir examples/conf estimator=my_layer checkpoint=dlomp_unfolded output_dir=runs/layer
python evaluate.py --config-dir examples/conf experiment=my_paper checkpoint=runs/layer/best.ckpt
"""

import torch

import nf_torch as nf


class ShrunkDistance(nf.DictionaryUpdate):
    """Draws 1/r towards that of a typical user, the more the weaker the two peaks are."""

    def __init__(self) -> None:
        super().__init__()
        self.pull = torch.nn.Parameter(torch.tensor(0.1))
        self.typical = torch.nn.Parameter(torch.tensor(0.03))  # In 1/m.

    def inverse_distance(self, step, first, second):
        share = (self.pull * (first.weakness + second.weakness)).clamp(0, 1)
        return super().inverse_distance(step, first, second).lerp(self.typical.to(share), share)
