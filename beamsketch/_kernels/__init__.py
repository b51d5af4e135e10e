"""How a kernel is compiled and cached, and the machine instructions that kernels may use."""
