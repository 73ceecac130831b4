"""
A vibrational spectrum beside its normal modes
==============================================

Six coupled oscillators with ten states each have a Hamiltonian of order 10⁶,

    H = Σ ωᵢ (pᵢ² + qᵢ²) / 2 + γ Σ_{i<j} qᵢ qⱼ + α Σ qᵢ⁴.

Without the quartic term, the classical normal modes give every level: with frequencies νᵢ, the
level of kᵢ quanta in mode i lies Σ kᵢ νᵢ above the ground state. That checks the solver. With the
quartic term there is no formula.
"""

import itertools

import matplotlib.pyplot as plt
import numpy as np

from tensorfit import KroneckerSum, eigenpairs, problems

d, n, k, coupling, quartic = 6, 10, 8, 0.1, 0.02
omega = np.sqrt(np.arange(1, d + 1) / 2)
harmonic = problems.coupled_oscillators(d, n, coupling, omega)
position = np.diag(np.sqrt(np.arange(1, n) / 2), 1)
position += position.T
anharmonic = harmonic + KroneckerSum([quartic * np.linalg.matrix_power(position, 4)] * d)

levels, states = eigenpairs(harmonic, k, tol=1e-4)
shifted, _ = eigenpairs(anharmonic, k, tol=1e-4, x0=states)

# %%
# The normal modes are the eigenvectors of a matrix of order six. The error of a level is of the
# order of the square of ``tol``.

potential = np.diag(omega - coupling) + coupling
squares, modes = np.linalg.eigh(np.sqrt(np.outer(omega, omega)) * potential)
frequencies = np.sqrt(squares)
quanta = sorted(itertools.product(range(3), repeat=d), key=lambda counts: frequencies @ counts)[:k]
exact = (np.array(quanta) + 0.5) @ frequencies
error = np.abs(levels / exact - 1).max()
print(f"largest relative error of the {k} harmonic levels: {error:.0e}")
assert error < 1e-7

# %%
# The quartic term raises every level, and lifts the overtone 2ν₁ above the fundamental ν₄.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
for column, values in enumerate([exact, levels, shifted]):
    left.hlines(values[1:] - values[0], column - 0.3, column + 0.3, color=f"C{column}")
for index, (counts, value) in enumerate(zip(quanta[1:], exact[1:] - exact[0])):
    terms = [f"{c if c > 1 else ''}ν_{i + 1}" for i, c in enumerate(counts) if c]
    left.text(-0.35 - 0.25 * (index % 2), value, f"${'+'.join(terms)}$", ha="right", va="center")
left.set_xticks(range(3), ["normal modes", "eigenpairs", f"with α = {quartic}"])
left.set(xlim=(-1, 2.5), ylabel="energy above the ground state")

numbers = np.arange(1, d + 1)
for number, mode in zip(numbers, modes.T):
    right.bar(numbers, 0.7 * mode * np.sign(mode[number - 1]), 0.5, bottom=number, color="C0")
    right.axhline(number, color="0.7", linewidth=0.5)
right.set_yticks(numbers, [f"$ν_{i}$ = {nu:.3f}" for i, nu in zip(numbers, frequencies)])
right.set(xlabel="oscillator", title="displacements in the normal modes")
plt.show()
