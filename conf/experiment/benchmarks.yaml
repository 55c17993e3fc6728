# @package _global_
# The laws of published learned estimators: learn each one's site prior, and print our figures beside the peer's.
benchmarks: [vae, mixture, diffusion, cdl_c, sdl_lista]
