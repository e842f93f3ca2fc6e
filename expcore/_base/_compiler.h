/* What the compiler is told before each module. setup.py includes this before Python.h, so it
   must include nothing. */

/* No fused multiply-add. MSVC has no flag for it, and before 2022 /fp:precise allowed them. */
#ifdef _MSC_VER
#pragma fp_contract(off)
#endif

/* Marks a function that is not worth optimising. */
#if defined(__clang__)
#define EXPCORE_COLD __attribute__((cold, noinline, optnone))
#elif defined(__GNUC__)
#define EXPCORE_COLD __attribute__((cold, optimize("O0")))
#else
#define EXPCORE_COLD
#endif
