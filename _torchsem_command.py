"""The entry point of the `torchsem` command.

`import torchsem` loads torch, which takes seconds, because it must register the operators that an
exported model needs. The command answers `--help` and bad arguments at once. So it lives outside
the package, and imports the package's files without running `torchsem/__init__.py`.
"""

import importlib.util
import sys


def main() -> int:
    if "torchsem" not in sys.modules:
        package = importlib.util.find_spec("torchsem")
        assert package is not None
        sys.modules["torchsem"] = importlib.util.module_from_spec(package)
    from torchsem import _cli

    return _cli.main()


if __name__ == "__main__":
    sys.exit(main())
