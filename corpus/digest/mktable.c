/* Prints the CRC-32 remainder of every byte as a C array. */

#include <stdio.h>

#define REVERSED_POLYNOMIAL 0xedb88320UL

int main(void)
{
	int byte, bit;

	puts("static const unsigned long remainders[256] = {");
	for (byte = 0; byte < 256; byte++) {
		unsigned long rest = byte;
		for (bit = 0; bit < 8; bit++)
			rest = (rest >> 1) ^ (rest & 1 ? REVERSED_POLYNOMIAL : 0);
		printf("\t0x%08lxUL,\n", rest);
	}
	puts("};");
	return fflush(stdout) != 0;
}
