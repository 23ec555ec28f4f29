"""Access to the machine's resources: cores, memory, BLAS threads and .npy buffers."""
