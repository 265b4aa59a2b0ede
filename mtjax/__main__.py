"""`python -m mtjax`."""

import sys

from mtjax._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
