"""AᴴA and Aᴴ of `Subspace` on the CPU. One x at a time goes through all steps in the cache, eight coils in a vector."""

import math
from typing import NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from hybrid_recon.operators import _lane_fft as fft
from hybrid_recon.operators._complex_lanes import (
    ELEMENT,
    LANES,
    as_array,
    conjugate_times,
    get,
    nought,
    pack,
    plus,
    put,
    scaled,
    times,
)
from hybrid_recon.operators._cpu import aligned_zeros, follow_torch_threads, inner
from hybrid_recon.operators._lane_fft import Plan


class _Plane(NamedTuple):
    """The transforms along z and y, and the point of centred k-space that they leave at each place."""

    z_radices: np.ndarray
    z_roots: np.ndarray
    y_radices: np.ndarray
    y_roots: np.ndarray
    points: np.ndarray


def grams(u: Tensor, maps: Tensor, kernels: Tensor) -> Tensor:
    """For each of `kernels` (kernel, point, rank, rank): u (rank, z, y, x) -> the same. `maps` is (z, y, coil, x)."""
    rank, nz, ny, nx = u.shape
    plane = _plane_of(nz, ny)  # The whole is a circular convolution, which commutes with the shifts that centre it.
    results = torch.zeros(len(kernels), nx, rank, nz * ny, dtype=u.dtype)
    arrays = map(as_array, (u.flatten(1, 2).permute(2, 0, 1), maps.flatten(0, 1).permute(2, 0, 1), kernels))
    _grams(plane, *arrays, results.numpy(), follow_torch_threads())
    return results.movedim(1, -1).unflatten(2, (nz, ny))


def adjoint(y: Tensor, maps: Tensor, weights: Tensor, points: Tensor) -> Tensor:
    """(readout, coil, x) -> (rank, z, y, x), given each readout's `weights` (readout, rank) and point of k-space."""
    nz, ny, _, nx = maps.shape
    plane, results = _plane_of(nz, ny), torch.zeros(nx, weights.shape[1], nz * ny, dtype=y.dtype)
    # The kernel's transform is neither centred in the image nor orthonormal, which the weights make up for.
    by_z, by_y = ((k.double() - n // 2) * (n // 2) / n for k, n in ((points // ny, nz), (points % ny, ny)))
    weights = (weights.conj() * (math.sqrt(nz * ny) * torch.exp(-2j * math.pi * (by_z + by_y)))[:, None]).to(y.dtype)
    arrays = map(as_array, (y.permute(2, 0, 1), maps.flatten(0, 1).permute(2, 0, 1), weights))
    follow_torch_threads()
    _adjoint(plane, *arrays, np.argsort(plane.points)[points.numpy()], results.numpy())
    return results.permute(1, 2, 0).unflatten(1, (nz, ny)).contiguous()


def _plane_of(nz: int, ny: int) -> _Plane:
    along_z, along_y = fft.plan_for(nz), fft.plan_for(ny)
    kz, ky = ((fft.frequency_order(plan) + size // 2) % size for plan, size in ((along_z, nz), (along_y, ny)))
    return _Plane(*along_z, *along_y, (kz[:, None] * ny + ky).ravel())


@inner
def _transform(plane: _Plane, image: np.ndarray, spare: np.ndarray, back: bool) -> None:
    row = len(plane.y_roots) * ELEMENT
    for plan, count, step, stride in (
        (Plan(plane.y_radices, plane.y_roots), len(plane.z_roots), row, np.int64(ELEMENT)),
        (Plan(plane.z_radices, plane.z_roots), len(plane.y_roots), np.int64(ELEMENT), row),
    ):
        for line in range(count):
            if back:
                fft.backward(plan, image, line * step, stride, spare)
            else:
                fft.forward(plan, image, line * step, stride, spare)


@inner
def _mix_ranks(plane: _Plane, kernel: np.ndarray, kspace: np.ndarray, mixed: np.ndarray) -> None:
    rank, pitch = kspace.shape
    for place, point in enumerate(plane.points):
        for row in range(rank):
            by_real, by_imaginary = nought(), nought()  # Four sums, since each addition waits for the one before it.
            for column in range(rank):
                entry, value = kernel[point, row, column], get(kspace, column * pitch + place * ELEMENT)
                by_real = plus(by_real, scaled(entry.real, value))
                by_imaginary = plus(by_imaginary, scaled(entry.imag, value))
            put(mixed, row * pitch + place * ELEMENT, (by_real[0] - by_imaginary[1], by_real[1] + by_imaginary[0]))


@inner
def _pack_maps(maps: np.ndarray, coils: int, first: int, packed: np.ndarray) -> None:
    """Eight coils of one plane's flat (pixel, coil), from the `first` on."""
    for pixel in range(len(maps) // coils):
        pack(maps, pixel * coils + first, 1, coils - first, packed, pixel * ELEMENT)


@inner
def _combine(maps: np.ndarray, image: np.ndarray, spare: np.ndarray, result: np.ndarray) -> None:
    gain = np.float32(1 / len(result))
    for pixel in range(len(result)):
        put(spare, 0, conjugate_times(get(maps, pixel * ELEMENT), get(image, pixel * ELEMENT)))
        real = imaginary = np.float32(0)
        for lane in range(LANES):
            real, imaginary = real + spare[lane], imaginary + spare[LANES + lane]
        result[pixel] += complex(gain * real, gain * imaginary)


@numba.njit(cache=True, fastmath=True)
def _some_planes(
    plane: _Plane, u: np.ndarray, maps: np.ndarray, kernels: np.ndarray, results: np.ndarray, first: int, stop: int
) -> None:
    (_, rank, pixels), coils = u.shape, maps.shape[2]
    pitch = (pixels | 1) * ELEMENT  # If it is odd, the ranks do not share a set of the cache.
    kspace, mixed = aligned_zeros(rank * pitch).reshape(rank, pitch), aligned_zeros(rank * pitch).reshape(rank, pitch)
    own, spare = aligned_zeros(pitch), aligned_zeros((len(plane.z_roots) + len(plane.y_roots)) * ELEMENT)
    for x in range(first, stop):
        for coil in range(0, coils, LANES):
            _pack_maps(maps[x].ravel(), coils, coil, own)
            for row in range(rank):
                for pixel in range(pixels):
                    value, at = u[x, row, pixel], pixel * ELEMENT
                    put(kspace, row * pitch + at, times((value.real, value.imag), get(own, at)))
                _transform(plane, kspace[row], spare, np.bool_(False))
            for which in range(len(kernels)):
                _mix_ranks(plane, kernels[which], kspace, mixed)
                for row in range(rank):
                    _transform(plane, mixed[row], spare, np.bool_(True))
                    _combine(own, mixed[row], spare, results[which, x, row])


@numba.njit(cache=True, parallel=True)
def _grams(
    plane: _Plane, u: np.ndarray, maps: np.ndarray, kernels: np.ndarray, results: np.ndarray, threads: int
) -> None:
    for thread in numba.prange(threads):
        first, stop = np.int64(thread) * len(u) // threads, (np.int64(thread) + 1) * len(u) // threads
        _some_planes(plane, u, maps, kernels, results, first, stop)


@numba.njit(cache=True, fastmath=True)
def _adjoint_plane(
    plane: _Plane, y: np.ndarray, maps: np.ndarray, weights: np.ndarray, places: np.ndarray, result: np.ndarray
) -> None:
    (rank, pixels), coils, readouts = result.shape, maps.shape[1], y.ravel()
    pitch = (pixels | 1) * ELEMENT
    own, spare = aligned_zeros(pitch), aligned_zeros((len(plane.z_roots) + len(plane.y_roots)) * ELEMENT)
    for coil in range(0, coils, LANES):
        kspace = aligned_zeros(rank * pitch).reshape(rank, pitch)
        _pack_maps(maps.ravel(), coils, coil, own)
        for readout, place in enumerate(places):
            pack(readouts, readout * coils + coil, 1, coils - coil, spare, 0)
            for row in range(rank):
                weight, at = weights[readout, row], row * pitch + place * ELEMENT
                put(kspace, at, plus(get(kspace, at), times((weight.real, weight.imag), get(spare, 0))))
        for row in range(rank):
            _transform(plane, kspace[row], spare, np.bool_(True))
            _combine(own, kspace[row], spare, result[row])


@numba.njit(cache=True, parallel=True)
def _adjoint(
    plane: _Plane, y: np.ndarray, maps: np.ndarray, weights: np.ndarray, places: np.ndarray, results: np.ndarray
) -> None:
    for x in numba.prange(len(y)):
        _adjoint_plane(plane, y[x], maps[x], weights, places, results[x])
