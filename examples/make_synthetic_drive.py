"""Writes synthetic_drive.csv: made-up SNR traces of six users, not measurements."""

from pathlib import Path

import numpy as np

rng = np.random.default_rng(0)
lines = ["Synthetic data from make_synthetic_drive.py; nothing here was measured", "user,SNR"]
for number, (mean_db, memory) in enumerate(
    [(8, 0.7), (7, 0.8), (6, 0.9), (5, 0.95)] + [(4, 0.97)] * 2
):
    shadow = rng.normal()
    for _ in range(1200):
        shadow = memory * shadow + np.sqrt(1 - memory**2) * rng.normal()
        lines.append(f"ue{number},{'-' if rng.random() < 0.005 else round(mean_db + 8 * shadow)}")
Path("synthetic_drive.csv").write_text("\n".join(lines) + "\n")
