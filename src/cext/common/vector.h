/* VECTORISED compiles a function once for each instruction set; the loader picks one.
   That needs indirect functions, which only glibc on x86-64 is known to give us. */
#ifndef PYDDBP_VECTOR_H
#define PYDDBP_VECTOR_H
#include <stdlib.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) \
    && !defined(__SANITIZE_ADDRESS__)
#define VECTORISED __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define VECTORISED
#endif

#endif
