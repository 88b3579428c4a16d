"""What surrounds the sampler in a run: settings, plan, memory, checkpoints and products."""
