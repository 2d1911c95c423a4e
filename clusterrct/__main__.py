"""``python -m clusterrct``: the same as the ``clusterrct`` command."""

from clusterrct.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
