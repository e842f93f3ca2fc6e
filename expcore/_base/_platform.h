/* What the core needs from the operating system and the compiler. */
#ifndef EXPCORE_PLATFORM_H
#define EXPCORE_PLATFORM_H

#include <stdint.h>
#include <stdlib.h>
#ifdef _MSC_VER
#include <intrin.h>
#endif

/* Seconds on a monotonic clock that is cheap enough to read at every evaluation. */
#ifdef _WIN32
/* Not from windows.h, whose macros (near, far, small, IN...) would rewrite the core's names. */
__declspec(dllimport) unsigned long long __stdcall GetTickCount64(void);
static inline double expcore_seconds(void) { return 1e-3 * (double)GetTickCount64(); }
#else
#include <time.h>
static inline double expcore_seconds(void)
{
    struct timespec now;
#ifdef CLOCK_MONOTONIC_COARSE
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
#else
    clock_gettime(CLOCK_MONOTONIC, &now);
#endif
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}
#endif

#if defined(__GNUC__)
#define expcore_prefetch(address) __builtin_prefetch(address)
#else
#define expcore_prefetch(address) ((void)(address))
#endif

/* The place of the lowest bit that is set. There must be one. */
static inline int expcore_lowest_bit(unsigned long long word)
{
#if defined(__GNUC__)
    return __builtin_ctzll(word);
#elif defined(_WIN64)
    unsigned long place;
    _BitScanForward64(&place, word);
    return (int)place;
#else
    int place = 0;
    while (!(word >> place & 1))
        place++;
    return place;
#endif
}

/* Large blocks ask for huge pages, as NumPy's do: page faults would otherwise cost
   more than the search that fills the pages. */
#ifdef __linux__
#include <malloc.h>
#include <sys/mman.h>
#endif
static inline void expcore_advise_huge(void *block)
{
#if defined(__linux__) && defined(MADV_HUGEPAGE)
    /* Advise the whole mapping: a split one could not be grown in place. */
    uintptr_t start = (uintptr_t)block & ~(uintptr_t)4095;
    madvise((void *)start, (uintptr_t)block + malloc_usable_size(block) - start, MADV_HUGEPAGE);
#endif
}

static inline void *expcore_realloc(void *block, size_t bytes)
{
    const size_t page = (size_t)1 << 21, header = 64;
    /* Linux aligns a mapping of whole huge pages, and can then move it without splitting them. */
    if (bytes >= 2 * page)
        bytes = ((bytes + header - 1) | (page - 1)) + 1 - header;
    block = realloc(block, bytes);
    if (block && bytes >= 2 * page)
        expcore_advise_huge(block);
    return block;
}

/* A new block whose huge pages begin at its first byte, or NULL if there is none to be had.
   free and realloc take it like any other. */
static inline void *expcore_huge_block(size_t bytes)
{
    void *block = NULL;
#if defined(__linux__) && defined(MADV_HUGEPAGE)
    if (posix_memalign(&block, (size_t)1 << 21, bytes))
        return NULL;
    expcore_advise_huge(block);
#endif
    return block;
}

#endif
