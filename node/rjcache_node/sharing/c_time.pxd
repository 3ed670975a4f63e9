# Python's `time.clock_gettime` with no Python call. Cimport this as `time`, beside `import time`.
from posix.time cimport clock_gettime as read_clock, timespec


cdef inline double clock_gettime(int clock) except? -1:
    cdef timespec now
    if read_clock(clock, &now):
        raise OSError(f"clock {clock} cannot be read")
    return now.tv_sec + now.tv_nsec * 1e-9
