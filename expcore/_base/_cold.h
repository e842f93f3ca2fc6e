/* Marks a function that is not worth optimising. setup.py includes this before Python.h, so it
   must include nothing. */
#if defined(__clang__)
#define EXPCORE_COLD __attribute__((cold, noinline, optnone))
#elif defined(__GNUC__)
#define EXPCORE_COLD __attribute__((cold, optimize("O0")))
#else
#define EXPCORE_COLD
#endif
