cimport cython

cdef extern from *:
    """
    #include <stdlib.h>
    #include <sys/mman.h>

    #ifdef RJCACHE_SANITIZE
    /* AddressSanitizer guards what malloc gives, and not what mmap does. */
    #define system_map(size, at_once) calloc(1, size)
    #define system_unmap(pages, size) free(pages)
    #else
    #ifndef MAP_POPULATE
    #define MAP_POPULATE 0
    #endif
    static inline void *system_map(size_t size, int at_once) {
        int flags = MAP_PRIVATE | MAP_ANON | (at_once ? MAP_POPULATE : 0);
        void *pages = mmap(NULL, size, PROT_READ | PROT_WRITE, flags, -1, 0);
        return pages == MAP_FAILED ? NULL : pages;
    }
    static inline void system_unmap(void *pages, size_t size) {
        /* Unmapping fails if it would split a mapping in a process that has its limit of them. */
        if (munmap(pages, size)) madvise(pages, size, MADV_DONTNEED);
    }
    #endif
    """
    void* system_map(size_t size, bint at_once)
    void system_unmap(void* pages, size_t size)

cdef enum:
    PAGE = 4096


cdef inline size_t whole_pages(size_t size) noexcept:
    return (size + PAGE - 1) // PAGE * PAGE


@cython.final
cdef class Pages:
    cdef readonly size_t mapped
    cdef readonly size_t failures
    cdef public size_t ceiling

    cdef void* map(self, size_t size, bint at_once)
    cdef void unmap(self, void* pages, size_t size)
