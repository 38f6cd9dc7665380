#!/usr/bin/env python3
"""Writes CIFAR-10's .bin files as PNG files, in ImageNet's layout. It needs Pillow.

Usage: cifar-as-files.py FOLDER_OF_BIN_FILES NEW_FOLDER
"""

import sys
from pathlib import Path

from PIL import Image

CLASSES = "airplane automobile bird cat deer dog frog horse ship truck".split()
SIDE = 32
PLANE = SIDE * SIDE
RECORD = 1 + 3 * PLANE

source, target = map(Path, sys.argv[1:])
target.mkdir()
for file in sorted(source.glob("*.bin")):
    split = "val" if file.name.startswith("test") else "train"
    data = file.read_bytes()
    for start in range(0, len(data), RECORD):
        pixels = data[start + 1 : start + RECORD]
        planes = [pixels[colour * PLANE :][:PLANE] for colour in range(3)]
        picture = Image.merge("RGB", [Image.frombytes("L", (SIDE, SIDE), plane) for plane in planes])
        folder = target / split / CLASSES[data[start]]
        folder.mkdir(parents=True, exist_ok=True)
        picture.save(folder / f"{file.stem}-{start // RECORD}.png")
