"""The CPU back end: IR programs to machine code, one problem per SIMD lane."""
