"""k-diffusion's own `sampling` and `external`, without the training code that it imports."""

import importlib
import importlib.util
import sys

from tools.hosts import PLACEHOLDERS

sys.path.append(str(PLACEHOLDERS))
if "k_diffusion" not in sys.modules:
    # The package, with its __init__ left unrun.
    spec = importlib.util.find_spec("k_diffusion")
    sys.modules["k_diffusion"] = importlib.util.module_from_spec(spec)

sampling = importlib.import_module("k_diffusion.sampling")
external = importlib.import_module("k_diffusion.external")
