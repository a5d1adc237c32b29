"""What XLA's compilers need from us: options, fusion helpers, fences, and a cache."""
