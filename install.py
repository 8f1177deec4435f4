"""Installs the requirements that the host lacks. It never touches torch, and upgrades nothing."""

import importlib.util
import sys

# Module and package. None of them depends on torch.
REQUIREMENTS = {
    "numpy": "numpy",
    "scipy": "scipy",
    "safetensors": "safetensors",
    "PIL": "Pillow",
    "tqdm": "tqdm",
}


def main() -> int:
    missing = [
        name for module, name in REQUIREMENTS.items() if not importlib.util.find_spec(module)
    ]
    if not missing:
        return 0
    # Imported late: a WebUI runs this file at every launch.
    import subprocess
    from importlib.metadata import version

    # A newer scipy would otherwise bring a newer numpy, which an older torch cannot use.
    held = [] if "numpy" in missing else [f"numpy=={version('numpy')}"]
    print(f"Optimized Sigmas: installing {', '.join(missing)}", flush=True)
    status = subprocess.call([sys.executable, "-m", "pip", "install", *missing, *held])
    if status:
        print(f"Optimized Sigmas: pip failed. Install {', '.join(missing)} for {sys.executable}")
    return status


if __name__ == "__main__":
    sys.exit(main())
