"""`python -m deep_hpmd` is the `deep-hpmd` command."""

import sys

from deep_hpmd.cli import main

if __name__ == "__main__":
    sys.exit(main())
