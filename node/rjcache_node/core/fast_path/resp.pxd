from libc.stdint cimport int64_t

from rjcache_node.core.fast_path.plain_messages cimport Span

cdef enum:
    # Enough for an MGET that joins a wave.
    MOST_WORDS = 129
    OUTPUT_SPACE = 1048576
    # Bytes that a number or a length takes at most, with its mark and its line's end.
    LONGEST_NUMBER = 24

# A command. It points into the bytes that it came in.
cdef struct Scanned:
    Span words[MOST_WORDS]
    size_t count
    size_t size

cdef struct Output:
    unsigned char data[OUTPUT_SPACE]
    size_t size

cdef bint scan(Span data, Scanned* command) noexcept
cdef unsigned long long packed_word(Span word) noexcept
cdef bint read_integer(Span text, int64_t* number) noexcept
cdef size_t write_digits(unsigned char* out, int64_t number) noexcept
cdef void put(Output* output, const unsigned char* data, size_t size) noexcept
cdef void put_number(Output* output, unsigned char mark, int64_t number) noexcept
cdef void put_nil(Output* output, int protocol) noexcept
