"""The command from a clone that is not installed: python custom_nodes/FOLDER measure ..."""

import importlib
import importlib.util
import sys
from pathlib import Path

if __name__ == "__main__":
    if not __package__:
        # The folder may have any name, and its own folders must not pass for top-level packages.
        root = Path(__file__).absolute().parent
        sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != root.resolve()]
        spec = importlib.util.spec_from_file_location("optimized_sigmas", root / "__init__.py")
        assert spec is not None
        sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.exit(importlib.import_module("optimized_sigmas.commands.cli").main())
