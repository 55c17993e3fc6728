"""Train an unfolded estimator. `python train.py --help` lists the keys."""

from nf_torch.cli.train import main

if __name__ == "__main__":
    main()
