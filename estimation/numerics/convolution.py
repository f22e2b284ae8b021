"""Convolution by FFT. `scipy.signal` has it too, but takes half a second to import."""

from scipy.fft import irfft, next_fast_len, rfft

from factors.core.geometry import Array


def convolve(series: Array, kernel: Array) -> Array:
    """The full convolution along the first axis. Other axes broadcast."""
    length = len(series) + len(kernel) - 1
    size = next_fast_len(length, real=True)
    return irfft(rfft(series, size, axis=0) * rfft(kernel, size, axis=0), size, axis=0)[:length]
