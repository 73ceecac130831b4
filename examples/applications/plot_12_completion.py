"""
An image from 5% of its values
==============================

Indian Pines is an aerial image of farmland with 145 × 145 pixels in 200 spectral bands. It is due
to Baumgardner, Biehl and Landgrebe (Purdue University Research Repository, 2015), and comes with
TensorLy. We hide 95% of its values, and complete it as a tensor train.
"""

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_indian_pines

from tensorfit import TensorCompletion

image = np.asarray(load_indian_pines().tensor, dtype=float)
hidden = np.random.default_rng(0).uniform(size=image.shape) > 0.05
given = np.where(hidden, np.nan, image)

model = TensorCompletion().fit(given)
completed = model.solution_.to_dense()
error = np.linalg.norm((completed - image)[hidden]) / np.linalg.norm(image[hidden])
print(f"ranks {model.ranks_}")
print(f"held-out error {model.held_out_error_:.3f}, error on all hidden values {error:.3f}")

# %%
# One band of the 200. It can be restored because the other bands show the same fields.

band = 30
low, high = np.percentile(image[:, :, band], [1, 99])
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for ax, array, title in zip(axes, (given, completed, image), ("given", "completed", "original")):
    ax.imshow(array[:, :, band], vmin=low, vmax=high, interpolation="nearest")
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
