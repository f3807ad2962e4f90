"""The two halves of a step of the paper's rules, each as one Pallas kernel for NVIDIA's GPUs.

XLA makes some forty kernels of them, and reads each R five times. Here a seed is one program, which
reads R once, and takes its own branches without asking the host.
"""
