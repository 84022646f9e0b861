#include "sums.h"

#define MODULUS 65521UL

unsigned long adler32_add(unsigned long sum, const unsigned char *bytes, size_t count)
{
	unsigned long low = sum & 0xffff, high = sum >> 16;

	while (count--) {
		low = (low + *bytes++) % MODULUS;
		high = (high + low) % MODULUS;
	}
	return high << 16 | low;
}
