"""The `tilio` command."""

import sys

from ._native import command


def main() -> None:
    sys.exit(command([sys.executable, "-m", "tilio"], sys.argv[1:]))


if __name__ == "__main__":
    main()
