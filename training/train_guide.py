"""Train the networks of `--anatomy learned`, for planes and for volumes, and write their weights.

python training/train_guide.py LABEL_FOLDER petrecon/reconstruction/guide

It needs PyTorch, and some hours on two cores. The folder holds FreeSurfer label maps of whole heads.
The shipped weights come from the first 8 of SynthSeg's training maps (Billot et al., Medical Image Analysis 2023;
Apache-2.0).
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from fitting import Phase, Recipe, train
from guide_examples import Example, example

from petrecon.io import load_labels
from petrecon.kernels.compiling import using_threads
from petrecon.reconstruction.guide.network import WEIGHTS_VERSION, Layers

# Many small crops teach most for their time. The last phase shows the network as much of a head as it sees in use.
RECIPES = {
    2: Recipe(720, 18, [Phase(3600, 8, (1, 56, 56))]),
    3: Recipe(352, 18, [Phase(6000, 12, (16, 24, 24)), Phase(1200, 4, (24, 40, 40), turned=False)]),
}
_head = cache(load_labels)


def numbered_example(paths: list[Path], seed: int, is_3d: bool, number: int) -> Example:
    """Each has its own random numbers, so that none depends on the number of processes."""
    with using_threads(1), warnings.catch_warnings(action="ignore"):
        return example(_head(paths[number % len(paths)]), is_3d, np.random.default_rng([seed, is_3d, number]))


def write(layers: Layers, path: Path) -> None:
    np.savez_compressed(
        path, format_version=WEIGHTS_VERSION, weights=np.float16(layers.weights), biases=np.float16(layers.biases)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("labels", type=Path)
    parser.add_argument("output", type=Path, help="a folder")
    parser.add_argument("--heads", type=int, default=8, help="use only the first so many")
    parser.add_argument("--axes", type=int, nargs="+", choices=RECIPES, default=list(RECIPES))
    parser.add_argument("--effort", type=float, default=1.0, help="a factor on the numbers of scans and steps")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not (paths := sorted(options.labels.glob("*.nii*"))[: options.heads]) or not options.output.is_dir():
        parser.error("give a folder with NIfTI label maps, and an existing one for the weights")
    for n_axes in options.axes:
        recipe, start = RECIPES[n_axes], time.monotonic()
        with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
            make = partial(numbered_example, paths, options.seed, n_axes == 3)
            examples = list(pool.map(make, range(round(options.effort * recipe.n_scans))))
        print(f"{len(examples)} scans in {n_axes}D, {time.monotonic() - start:.0f} s", flush=True)
        phases = [each._replace(n_steps=round(options.effort * each.n_steps)) for each in recipe.phases]
        layers = train(examples, recipe._replace(phases=phases), np.random.default_rng(options.seed))
        write(layers, options.output / f"weights_{n_axes}d.npz")


if __name__ == "__main__":
    main()
