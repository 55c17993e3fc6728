"""Compare channel estimators. `python evaluate.py --help` lists the keys."""

from nf_torch.cli.evaluate import main

if __name__ == "__main__":
    main()
