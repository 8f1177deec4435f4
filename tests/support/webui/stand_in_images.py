"""How a WebUI saves an image with its infotext, and reads one that is opened."""

import json
from types import SimpleNamespace

from PIL import Image, PngImagePlugin

# Stands for the EXIF tag in which the hosts keep an infotext.
INFOTEXT_TAG = 0x010E


def as_picture(tensor):
    return Image.frombytes("L", (4 * tensor.numel(), 1), tensor.float().numpy().tobytes())


def save_image(callbacks, infotext, file):
    """An infotext is JSON here."""
    params = SimpleNamespace(filename=str(file), pnginfo={"parameters": json.dumps(infotext)})
    for entry in callbacks["callbacks_before_image_saved"]:
        entry.callback(params)
    chunks, exif = PngImagePlugin.PngInfo(), Image.Exif()
    for name, text in params.pnginfo.items():
        chunks.add_text(name, text)
    exif[INFOTEXT_TAG] = params.pnginfo["parameters"]
    metadata = {"pnginfo": chunks} if file.suffix == ".png" else {"exif": exif}
    Image.new("RGB", (8, 8)).save(file, **metadata)
    for entry in callbacks["callbacks_image_saved"]:
        entry.callback(params)


def read_info_from_image(image):
    return image.info.get("parameters") or image.getexif().get(INFOTEXT_TAG), {}


def _load(file):
    with Image.open(file) as image:
        return {"0th": dict(image.getexif())}


def _dump(directories):
    exif = Image.Exif()
    exif.update(directories["0th"])
    return exif.tobytes()


def _insert(exif, file, new_file):
    with Image.open(file) as image:
        image.save(new_file, image.format, exif=exif)


PIEXIF = {"load": _load, "dump": _dump, "insert": _insert}
