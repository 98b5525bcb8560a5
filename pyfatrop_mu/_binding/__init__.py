"""The only package that touches ctypes. It hands arrays to the native library and back."""
