"""Add the calls that values.json lacks: ``python -m tests.released.record``.

An entry is never overwritten. To correct a figure on purpose, delete its line first.
"""

import sys
import warnings

import clusterrct as crt
from tests.released.calls import HERE
from tests.released.calls_0_2 import CALLS
from tests.released.figures import read, write


def main():
    warnings.simplefilter("ignore", crt.DesignWarning)
    values, failed = read(HERE / "values.json"), False
    for name, call in CALLS.items():
        if name not in values:
            try:
                values[name] = call()
            except Exception as error:
                failed = True
                print(f"{name}: {error!r}", file=sys.stderr)
    write(HERE / "values.json", values)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
