"""How the experiments draw and save a figure."""

import io
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

OUTPUT = Path("output")


def panels(rows, columns, **options):
    return plt.subplots(
        rows, columns, figsize=(3.5 * columns, 2.7 * rows), layout="constrained", **options
    )


def save(figure, name):
    """Writes output/<name>.png, in few colours to keep it small."""
    OUTPUT.mkdir(exist_ok=True)
    path, picture = OUTPUT / f"{name}.png", io.BytesIO()
    figure.savefig(picture, dpi=90)
    Image.open(picture).convert("RGB").quantize(96, Image.Quantize.FASTOCTREE).save(path)
    print(f"Wrote {path}")
