"""Train with h-PMD. `python train.py --help` lists the settings."""

import sys

from deep_hpmd.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
