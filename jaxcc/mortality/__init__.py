"""Total mortality from ages or lengths, with limits that allow for varying recruitment."""
