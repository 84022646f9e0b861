#ifndef SUMS_H
#define SUMS_H

/* A site may supply this file, to set BLOCK_SIZE. */
#ifdef HAVE_LOCAL_H
#include "local.h"
#endif

#include <stddef.h>

#ifndef BLOCK_SIZE
#define BLOCK_SIZE 4096
#endif

#define CRC32_OF_NOTHING 0UL
#define ADLER32_OF_NOTHING 1UL

/* Each takes the sum of the bytes so far, and returns the sum with `count` more. */
unsigned long crc32_add(unsigned long sum, const unsigned char *bytes, size_t count);
unsigned long adler32_add(unsigned long sum, const unsigned char *bytes, size_t count);

#endif
