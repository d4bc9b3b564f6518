"""The image table and its pictures (Section VI-G), by the protocol of the authors' code.

Shrink to 128 x 128, measure each column with one 64 x 128 Gaussian matrix at 25 dB, and recover
each column in a 1-D wavelet basis. `fit_image` gets the same measurements.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image, ImageOps

from sppsbl.inference.em.settings import as_settings
from sppsbl.inference.fitting import fit_unchecked
from sppsbl.model.data.arguments import as_image_problem
from sppsbl.model.data.basis import as_basis
from sppsbl.model.matrices.operators import to_dense
from sppsbl.validation.experiments import methods, paper
from sppsbl.validation.experiments.base import CONDITIONS, NOISE_LABELS, Experiment, Setup
from sppsbl.validation.experiments.tables import beside_paper, estimate, levels, pivot, to_markdown
from sppsbl.validation.metrics import nmse
from sppsbl.validation.plots.canvas import panels
from sppsbl.validation.runner import Task, TrialRow
from sppsbl.validation.signals import Example

# Derived: from the authors' protocol.
IMAGE_SIDE = 128  # pixels
IMAGE_SNR = 25  # dB, in each column
WAVELET = "sym4"

PICTURED_METHODS = ("SBL", "PC-SBL", "SPP-SBL", "fit_image")
MAX_PICTURED = 8  # guard: against a figure too tall to read, from a large folder


def read_images(folder: Path) -> dict[str, NDArray]:
    """Return every picture in `folder`, by file name: grey, 128 x 128, from 0 to 255."""
    if not folder.is_dir():
        raise ValueError(f"{folder}: no such folder. Name a folder of pictures.")
    formats = Image.registered_extensions()
    pictures = {}
    for path in sorted(folder.iterdir()):
        is_picture = formats.get(path.suffix.lower()) in Image.OPEN
        if is_picture and not path.name.startswith("."):
            pictures[path.name] = _read_image(path)
    if not pictures:
        raise ValueError(f"{folder}: it holds no pictures (PNG, TIFF, JPEG and the like).")
    return pictures


def _read_image(path: Path) -> NDArray:
    """Return one picture upright: grey, 128 x 128, from 0 to 255."""
    try:
        # By name, Pillow maps a TIFF into memory, and garbles one that is stored on its side.
        with path.open("rb") as file, Image.open(file) as opened:
            picture = ImageOps.exif_transpose(opened)
            if _is_deep_grey(picture.mode):
                grey = picture.convert("F")
            else:
                grey = picture.convert("L").convert("F")
            resized = grey.resize((IMAGE_SIDE, IMAGE_SIDE), Image.Resampling.BICUBIC)
            pixels = np.asarray(resized, float)
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path}: cannot be read ({error}). Move it out of the folder.") from None
    if not (np.isfinite(pixels).all() and pixels.max() > 0):
        raise ValueError(f"{path}: it is black or not finite. Move it out of the folder.")
    return pixels * 255 / _white(picture.mode, brightest=np.max(np.asarray(grey)))


def _is_deep_grey(mode: str) -> bool:
    """Return whether Pillow's `mode` is grey of more than 8 bits, as integers or as floats."""
    return mode.startswith(("I", "F"))


def _white(mode: str, brightest: float) -> float:
    """Return the value of white: the largest of 8 or 16 bits, or else the brightest pixel's."""
    if not _is_deep_grey(mode):
        return 255
    if mode.startswith("I") and brightest < 2**16:  # Pillow opens some 16-bit files as 32-bit
        return 2**16 - 1
    return brightest


def measure_columns(X: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray, NDArray]:
    """Measure each column of the picture X (N, L) at half its length, M = N/2.

    Returns:
        The Gaussian matrix R (M, N), whose columns have unit norm on average; Y = R X + noise
        (M, L); and the noise's standard deviation in each column (L,).
    """
    n = len(X)
    m = n // 2
    R = rng.standard_normal((m, n)) / np.sqrt(m)
    clean = R @ X
    noise_std = clean.std(axis=0, ddof=1) * 10 ** (-IMAGE_SNR / 20)
    return R, clean + noise_std * rng.standard_normal(clean.shape), noise_std


def image_cases(setup: Setup) -> list[Task]:
    """Return one case for each of the user's pictures."""
    return [{"image": name} for name in setup.data]


def image_trial(setup: Setup, task: Task) -> list[TrialRow]:
    """Return the root NMSE of the task's methods on one picture. Trial 0 keeps some pictures."""
    X = setup.data[task["image"]]
    if setup.quick:
        X = X[::2, ::2]
    R, Y, noise_std = measure_columns(X, setup.rng(task))
    W = to_dense(as_basis(WAVELET, len(X)))  # from wavelet coefficients to a column of pixels
    Phi = R @ W

    def reconstruct(method: str, told: bool) -> NDArray:
        """Return one method's estimate of X."""
        given_noise = methods.given_noise(noise_std, told)
        if method == "fit_image":
            problem = as_image_problem(R, Y, noise_std=given_noise, basis=WAVELET)
            settings = as_settings(problem.models[0], method="exact")
            return fit_unchecked(problem, None, settings).signal
        if method in methods.COUPLING_METHODS:
            return W @ methods.fit_with(methods.COUPLING_METHODS[method], Phi, Y, given_noise).mean
        columns = []
        for y, x, column_noise in zip(Y.T, X.T @ W, noise_std, strict=True):
            if y.any():
                columns.append(
                    methods.recover(method, "image", Example(Phi, y, x, column_noise), told)
                )
            else:  # a black column, whose x is zero too, and which a peer cannot scale
                columns.append(x)
        return W @ np.column_stack(columns)

    def measure(method: str, told: bool) -> TrialRow:
        reconstruction = reconstruct(method, told)
        row: TrialRow = {"root_nmse": nmse(reconstruction, X) ** 0.5}
        if task["trial"] == 0 and told and method in PICTURED_METHODS:
            row["_pictures"] = np.clip([X, reconstruction], 0, 255).astype(int)
        return row

    names = methods.names(task)
    if not task["slow"]:
        names.append("fit_image")
    return methods.both_conditions(names, measure)


def image_table(results: pd.DataFrame) -> str:
    """Return root NMSE by method and picture, beside the paper's where a file has its name."""
    published = pd.DataFrame(paper.IMAGES, index=list(paper.IMAGE_NAMES)).T
    quoted = pd.DataFrame(index=published.index)
    for file_name in levels(results, "image"):
        for name in paper.IMAGE_NAMES:
            if file_name.lower().startswith(name):
                quoted[file_name] = published[name]

    summary = partial(estimate, digits=3)
    tables = []
    for condition in CONDITIONS:
        table = pivot(results, "root_nmse", "method", "image", summary, noise=condition)
        table = beside_paper(table, quoted, ".3f").rename(index=methods.label)
        tables.append(to_markdown(table, "method", f"Root NMSE, noise {NOISE_LABELS[condition]}"))
    return "\n".join([*tables, methods.TABLE_NOTES])


def image_figure(results: pd.DataFrame) -> Figure:
    """Show the first few pictures beside their reconstructions, with the noise told."""
    pictured = results.dropna(subset="_pictures")
    names = levels(pictured, "image")[:MAX_PICTURED]
    figure, axes = panels(len(names), 1 + len(PICTURED_METHODS), height=2.1)
    for row_of_axes, name in zip(axes.reshape(len(names), -1), names, strict=True):
        rows = pictured[pictured["image"] == name].to_dict("records")
        original, _ = rows[0]["_pictures"]
        shown = [(name, original)]
        for row in rows:
            _, reconstruction = row["_pictures"]
            shown.append((f"{row['method']}: {row['root_nmse']:.3f}", reconstruction))
        for ax, (title, pixels) in zip(row_of_axes, shown, strict=False):
            ax.imshow(pixels, cmap="gray", vmin=0, vmax=255)
            ax.set_title(title, fontsize=9, parse_math=False)
            ax.set_axis_off()
    return figure


EXPERIMENTS = {
    "images": Experiment(
        "Root NMSE on pictures, with fit_image as a further row (needs --images)",
        image_cases,
        image_trial,
        image_table,
        image_figure,
        trials=5,
        slow_trials=1,
        needs="images",
    )
}
