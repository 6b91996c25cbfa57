"""Scenes, noise and blurs at random, for training and for benchmarks.

Everything is drawn from the `numpy.random.Generator` that is passed in, so a seed repeats it.
Images are float32 `(C, *size)` arrays. To mend a failure on real data, add its cause here.
"""
