"""DL-OMP as a layer in a larger network, which learns to undo the antennas' phase errors around it."""

import torch

import nf_torch as nf

system = nf.System(num_antennas=64, num_subcarriers=4, distance_range=(1, 10))
front_end = nf.TwoSubarrays(system, num_measurements=32)
scenario = nf.Scenario(num_paths=1, phase_error=0.5)


class Receiver(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.phases = torch.nn.Parameter(torch.zeros(system.num_antennas))
        self.dlomp = nf.DLOMP(system, num_paths=1, mode="unfolded")

    def forward(self, pilots: nf.Pilots) -> torch.Tensor:
        response = torch.exp(1j * self.phases)
        corrected = nf.Pilots(pilots.y / pilots.front_end.measure(response[None, None]), pilots.front_end)
        return self.dlomp(corrected).h * response


def error_db(receiver: Receiver, seed: int, stream: str) -> torch.Tensor:
    h = scenario.draw(system, 32, seed, stream=stream).h
    return nf.nmse_db(receiver(front_end.observe(h, 20, seed, stream=stream)), h)


receiver = Receiver()
optimizer = torch.optim.Adam([{"params": [receiver.phases], "lr": 0.05}, {"params": receiver.dlomp.parameters()}])
print(f"before: {error_db(receiver, 0, 'validation').item():.1f} dB")
for step in range(40):
    optimizer.zero_grad()
    error_db(receiver, step, "training").backward()
    optimizer.step()
print(f"after: {error_db(receiver, 0, 'validation').item():.1f} dB")
