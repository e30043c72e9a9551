"""The kernels that simulate slots, and the simulator that holds their state."""
