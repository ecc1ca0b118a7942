"""The counts and the solver on a PyTorch device. These plain array versions also state what the fused kernels do."""
