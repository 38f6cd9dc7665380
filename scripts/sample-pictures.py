#!/usr/bin/env python3
"""Writes crates/nys-cli/tests/pictures: one picture, in the forms that real folders hold. It needs Pillow.

Upright, the picture is 32 wide and 16 high. Its left half is orange and its right half blue.
"""

from pathlib import Path

from PIL import Image

FOLDER = Path(__file__).parent.parent / "crates/nys-cli/tests/pictures"
ORIENTATION_TAG = 274
TURN_CLOCKWISE = 6

picture = Image.new("RGB", (32, 16), (240, 120, 0))
picture.paste((0, 40, 200), (16, 0, 32, 16))
best = {"quality": 100, "subsampling": 0}

picture.save(FOLDER / "plain.jpg", **best)
picture.save(FOLDER / "progressive.JPG", progressive=True, **best)
picture.convert("CMYK").save(FOLDER / "cmyk.jpg", **best)
picture.convert("L").save(FOLDER / "grey.jpg", quality=100)
picture.convert("L").convert("I").point(lambda value: 257 * value).convert("I;16").save(FOLDER / "grey-16-bits.png")
picture.convert("RGBA").save(FOLDER / "really-a-png.JPEG", "PNG")
picture.quantize(2).save(FOLDER / "palette.gif")
picture.save(FOLDER / "lossless.webp", lossless=True)
exif = Image.Exif()
exif[ORIENTATION_TAG] = TURN_CLOCKWISE
picture.rotate(90, expand=True).save(FOLDER / "turned.jpeg", exif=exif, **best)
