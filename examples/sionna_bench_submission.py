"""sbl_net as a submission to Sionna Bench (github.com/NVlabs/sionna-bench).

The benchmark builds the class as `SBLNetChannelEstimator(resource_grid, precision=..., device=...)`:

    evaluate_channel_estimator(SBLNetChannelEstimator, umi_3gpp_config, "sbl_net.npz")

Run by itself, this file needs only Sionna, and estimates one slot on a flat channel.
"""

import torch
from sionna.phy.channel.tr38901 import AntennaArray
from sionna.phy.ofdm import BaseChannelEstimator, ResourceGrid, ResourceGridMapper

import nf_torch as nf


class SBLNetChannelEstimator(BaseChannelEstimator):
    """The shipped network, which was not trained on the benchmark's channels. The defaults are its UMi receiver's."""

    def __init__(self, resource_grid, rows=4, columns=4, carrier_frequency=2.6e9, precision=None, device=None):
        super().__init__(resource_grid, precision=precision, device=device)
        array = AntennaArray(rows, columns, "single", "V", "38.901", carrier_frequency, device=self.device)
        self.network = nf.SionnaEstimator(resource_grid, array, carrier_frequency).to(self.device)

    def call(self, y, no):
        return self.network(y, no)


if __name__ == "__main__":
    grid = ResourceGrid(14, 48, 15e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11])
    x, no = ResourceGridMapper(grid)(torch.zeros(1, 1, 1, grid.num_data_symbols, dtype=torch.complex64)), 0.1
    y = x + no**0.5 * torch.randn(1, 1, 16, 14, 48, dtype=x.dtype)
    h_hat, err_var = SBLNetChannelEstimator(grid, precision="single", device="cpu")(y, no)
    print(f"Error {(h_hat - 1).abs().square().mean():.1e}, expected {err_var.mean():.1e}")
