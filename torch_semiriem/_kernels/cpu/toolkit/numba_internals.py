"""What we need of numba's and llvmlite's private API. Each has a test that names its change."""

from llvmlite import binding
from numba.core.compiler_lock import global_compiler_lock

# A child that is forked while another thread holds one of these could never compile. Any thread
# takes the second, LLVM's, when it collects what a compilation left.
COMPILER_LOCKS = [global_compiler_lock, binding.ffi.lib._lock]

# Else each helper that takes an array counts references to it, atomically and in the innermost
# loops. In return a kernel allocates nothing.
NO_REFERENCE_COUNTS = {"_nrt": False}
