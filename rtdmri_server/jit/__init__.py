"""How kernels are compiled and cached, and the vector type they are written in."""
