#include "crctable.h"
#include "sums.h"

#define ALL_BITS 0xffffffffUL

unsigned long crc32_add(unsigned long sum, const unsigned char *bytes, size_t count)
{
	sum ^= ALL_BITS;
	while (count--)
		sum = remainders[(sum ^ *bytes++) & 0xff] ^ (sum >> 8);
	return sum ^ ALL_BITS;
}
