"""A key's two hashes.

MurmurHash3 gives its cell and its table. Anyone can find keys that collide under it, so its place
within the table comes from SipHash, under a secret.
"""

import cython
from cython import size_t, uint, ulonglong
from cython.cimports.rjcache_node.core.store.packed.records import Bytes


@cython.cfunc
@cython.exceptval(check=False)
def murmur3(data: Bytes, size: size_t) -> uint:
    """MurmurHash3_x86_32 with seed 0."""
    state: uint = 0
    at: size_t = 0
    while at + 4 <= size:
        state = _rotate32(state ^ _scramble(_word32(data + at)), 13)
        state = _multiply32(state, 5) + cython.cast(uint, 0xE6546B64)
        at += 4
    state ^= _scramble(_tail(data + at, size - at)) ^ size
    state = _multiply32(state ^ state >> 16, 0x85EBCA6B)
    state = _multiply32(state ^ state >> 13, 0xC2B2AE35)
    return state ^ state >> 16


@cython.cfunc
@cython.exceptval(check=False)
def siphash(data: Bytes, size: size_t, low: ulonglong, high: ulonglong) -> ulonglong:
    """SipHash-1-3, as in CPython's own hash, under a secret in two halves."""
    state = cython.declare(ulonglong[4])  # type: ignore[misc, valid-type]
    state[0] = low ^ cython.cast(ulonglong, 0x736F6D6570736575)
    state[1] = high ^ cython.cast(ulonglong, 0x646F72616E646F6D)
    state[2] = low ^ cython.cast(ulonglong, 0x6C7967656E657261)
    state[3] = high ^ cython.cast(ulonglong, 0x7465646279746573)
    at: size_t = 0
    while at + 8 <= size:
        upper: ulonglong = _word32(data + at + 4)
        _absorb(state, upper << 32 | _word32(data + at))
        at += 8
    _absorb(state, cython.cast(ulonglong, size) << 56 | _tail(data + at, size - at))
    state[2] ^= 0xFF
    for _ in range(3):
        _sip_round(state)
    digest: ulonglong = state[0] ^ state[1] ^ state[2] ^ state[3]
    return digest


@cython.cfunc
@cython.inline
def _absorb(state: cython.p_ulonglong, word: ulonglong) -> cython.void:
    state[3] ^= word
    _sip_round(state)
    state[0] ^= word


@cython.cfunc
@cython.inline
def _sip_round(state: cython.p_ulonglong) -> cython.void:
    state[0] += state[1]
    state[2] += state[3]
    state[1] = _rotate64(state[1], 13) ^ state[0]
    state[3] = _rotate64(state[3], 16) ^ state[2]
    state[0] = _rotate64(state[0], 32) + state[3]
    state[2] += state[1]
    state[1] = _rotate64(state[1], 17) ^ state[2]
    state[3] = _rotate64(state[3], 21) ^ state[0]
    state[2] = _rotate64(state[2], 32)


@cython.cfunc
@cython.inline
def _scramble(word: uint) -> uint:
    return _multiply32(_rotate32(_multiply32(word, 0xCC9E2D51), 15), 0x1B873593)


@cython.cfunc
@cython.inline
def _word32(data: Bytes) -> uint:
    """Little-endian on any machine. Compilers make one load of it."""
    top: uint = data[3]
    word: uint = data[0] | data[1] << 8 | data[2] << 16 | top << 24
    return word


@cython.cfunc
@cython.inline
def _tail(data: Bytes, size: size_t) -> ulonglong:
    word: ulonglong = 0
    while size:
        size -= 1
        word = word << 8 | data[size]
    return word


@cython.cfunc
@cython.inline
def _multiply32(one: uint, other: uint) -> uint:
    return one * other


@cython.cfunc
@cython.inline
def _rotate32(word: uint, bits: uint) -> uint:
    return word << bits | word >> (32 - bits)


@cython.cfunc
@cython.inline
def _rotate64(word: ulonglong, bits: uint) -> ulonglong:
    return word << bits | word >> (64 - bits)


def digests(data: bytes, low: int, high: int) -> tuple[int, int]:
    """Both hashes, to compare with other implementations."""
    return murmur3(data, len(data)), siphash(data, len(data), low, high)


def cell_of(key: bytes, cells: size_t) -> int:
    """`placement.home_cell`, for compiled callers that have no hash at hand."""
    return murmur3(key, len(key)) % cells
