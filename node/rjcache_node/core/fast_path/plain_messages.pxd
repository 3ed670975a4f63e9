from rjcache_node.core.store.packed.index cimport Key
from rjcache_node.core.store.packed.records cimport Bytes, Record

cdef enum:
    MOST_KEYS = 4096
    # Bytes of the length that starts a frame.
    LENGTH_SIZE = 4
    # Bytes before each value in a reply.
    VALUE_HEADER = 5

cdef struct Span:
    Bytes data
    size_t size

# A key, and what goes with it.
cdef struct Item:
    Key key
    Span value
    Record found
    # Seconds that the near copy may live, or 0 if none is granted.
    double ttl

# The fields of a Request that a plain get or put has. It points into the message.
cdef struct Request:
    unsigned long long id
    unsigned long long op
    unsigned long long member
    unsigned long long cluster
    unsigned long long epoch
    unsigned long long loads
    unsigned long long client
    unsigned long long takes_doubt
    double ttl
    Span encodings
    size_t key_count
    size_t value_count
    Item items[MOST_KEYS]

cdef size_t frame_length(Bytes frame) noexcept
cdef bint parse(Span message, Request* request) noexcept
cdef bytes found_reply(Request* request, double lease, bint framed)
cdef bytes stored_reply(Request* request, bint framed)
cdef bytes bare_reply(unsigned long long id_, Span encodings, Span values, bint framed)
cdef void write_value_header(unsigned char* out, size_t size) noexcept
