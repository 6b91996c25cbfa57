"""Fit the two factors of the shipped denoiser's last step, on the training photographs.

python scripts/calibrate_grouping.py DATA
"""

import argparse
from pathlib import Path

import numpy as np
import torch

import quick
from simulator.scenes import Scenes
from torchtv.extend import Prior
from torchtv.metrics import psnr
from unrolled.grouping import Grouping


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    scenes = Scenes.read(quick.parse(parser).data / "photographs", quick.either(None, 1))
    rng, (count, side) = np.random.default_rng(0), quick.either((16, 128), (1, 32))
    clean = torch.tensor(
        np.stack([scenes.draw(rng, "photograph", (side, side)) for _ in range(count)])
    )
    sigma = torch.linspace(10, 40, count).view(-1, 1, 1, 1) / 255
    noisy = clean + sigma * torch.from_numpy(rng.standard_normal(clean.shape, np.float32))
    pilot, gains = Prior.shipped()(noisy, sigma), {}
    for caution in quick.some((0.5, 0.65, 0.8, 1.0)):
        filtered = Grouping(caution)(noisy, pilot, sigma)
        for share in (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9):
            gain = psnr(pilot.lerp(filtered, share), clean) - psnr(pilot, clean)
            gains[caution, share] = float(gain.mean())
    caution, share = max(gains, key=gains.__getitem__)
    print(f"caution {caution}, share {share}: {gains[caution, share]:+.2f} dB")


if __name__ == "__main__":
    main()
