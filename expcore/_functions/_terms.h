/* The arithmetic of a tape, for several points side by side. It is C because Cython cannot
   compile one function for two instruction sets. */
#ifndef EXPCORE_TERMS_H
#define EXPCORE_TERMS_H

#include <stddef.h>
#include <stdint.h>

/* inner * slot a * slot b * outer, multiplied from the left, and added to a running sum. */
typedef struct {
    double inner, outer;
    int32_t a, b;
    int32_t total; /* the slot that takes the sum if this term ends it, or else -1 */
} expcore_term;

/* Slot s of point k is slots[s * lanes + k]. The lanes never mix, and nothing is fused or
   reordered, so neither their number nor the instruction set changes a bit of the result.
   A sum starts from -0, the one number that leaves every addend as it is. */
#define EXPCORE_ADD_TERMS(name, lanes)                                                      \
    void name(const expcore_term *term, const expcore_term *end, double *slots)             \
    {                                                                                       \
        while (term < end) {                                                                \
            double sum[lanes], *total;                                                      \
            int k;                                                                          \
            for (k = 0; k < lanes; k++)                                                     \
                sum[k] = -0.0;                                                              \
            do {                                                                            \
                const double *a = slots + (ptrdiff_t)term->a * lanes;                       \
                const double *b = slots + (ptrdiff_t)term->b * lanes;                       \
                EXPCORE_KEEP_LOOP                                                           \
                for (k = 0; k < lanes; k++)                                                 \
                    sum[k] += term->inner * a[k] * b[k] * term->outer;                      \
            } while (term++->total < 0);                                                    \
            total = slots + (ptrdiff_t)term[-1].total * lanes;                              \
            for (k = 0; k < lanes; k++)                                                     \
                total[k] = sum[k];                                                          \
        }                                                                                   \
    }

/* GCC would unroll the loop over the lanes first, and then fail to vectorise it. */
#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 8
#define EXPCORE_KEEP_LOOP _Pragma("GCC unroll 2")
#else
#define EXPCORE_KEEP_LOOP
#endif

#if defined(__GNUC__) && defined(__x86_64__) && defined(__ELF__)
#define EXPCORE_AVX2 __attribute__((target("avx2")))
#define expcore_has_avx2() (__builtin_cpu_supports("avx2") != 0)
#else
#define EXPCORE_AVX2
#define expcore_has_avx2() 0
#endif

static inline EXPCORE_ADD_TERMS(expcore_add_1, 1)
static inline EXPCORE_ADD_TERMS(expcore_add_4, 4)
static inline EXPCORE_ADD_TERMS(expcore_add_8, 8)
static inline EXPCORE_AVX2 EXPCORE_ADD_TERMS(expcore_add_4_avx2, 4)
static inline EXPCORE_AVX2 EXPCORE_ADD_TERMS(expcore_add_8_avx2, 8)

#endif
