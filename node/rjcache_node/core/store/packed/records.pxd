# A record is its header, its key, and then its payload, padded to 8 bytes. A large payload has
# pages of its own, and the record holds their address in its place.

from libc.string cimport memcpy

ctypedef const unsigned char* Bytes

cdef packed struct Header:
    unsigned long long version
    double expires
    unsigned int epoch
    unsigned int generation
    unsigned int payload_size
    unsigned short key_size
    unsigned char kind
    unsigned char flags

ctypedef Header* Record

cdef enum:
    # The low bits count the hits that eviction has not yet spent. It honours only a few of them.
    # The rest tell a hot entry from a warm one when a hand-off must choose between the two.
    USES = 63
    LARGE = 64
    DEAD = 128

    ALIGNMENT = 8


cdef inline size_t padded_size(size_t key_size, size_t payload_size, bint is_large) noexcept:
    cdef size_t size = sizeof(Header) + key_size + (sizeof(void*) if is_large else payload_size)
    return (size + ALIGNMENT - 1) // ALIGNMENT * ALIGNMENT


cdef inline size_t size_of(Record record) noexcept:
    return padded_size(record.key_size, record.payload_size, record.flags & LARGE)


cdef inline unsigned char* key_of(Record record) noexcept:
    return <unsigned char*> (record + 1)


cdef inline unsigned char* payload_of(Record record) noexcept:
    cdef unsigned char* payload = key_of(record) + record.key_size
    if record.flags & LARGE:
        memcpy(&payload, payload, sizeof(void*))
    return payload


cdef inline void note_use(Record record) noexcept:
    if record.flags & USES != USES:
        record.flags += 1
