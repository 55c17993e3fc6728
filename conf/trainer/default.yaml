# Arguments of lightning.Trainer. Add others with +trainer.NAME=VALUE.
max_epochs: 10
accelerator: auto   # CUDA, else the CPU
devices: 1
num_nodes: 1
strategy: auto
