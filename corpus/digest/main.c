/* digest [-V]: prints the CRC-32, the Adler-32 and the size of standard input. */

#include <stdio.h>
#include <string.h>

#include "release.h"
#include "sums.h"

int main(int argc, char **argv)
{
	unsigned long crc = CRC32_OF_NOTHING, adler = ADLER32_OF_NOTHING, size = 0;
	unsigned char block[BLOCK_SIZE];
	size_t count;

	if (argc == 2 && strcmp(argv[1], "-V") == 0) {
		puts(RELEASE);
		return 0;
	}
	if (argc != 1) {
		fputs("usage: digest [-V] < FILE\n", stderr);
		return 2;
	}
	while ((count = fread(block, 1, sizeof block, stdin)) > 0) {
		crc = crc32_add(crc, block, count);
		adler = adler32_add(adler, block, count);
		size += count;
	}
	if (ferror(stdin)) {
		perror("digest");
		return 1;
	}
	printf("crc32 %08lx adler32 %08lx bytes %lu\n", crc, adler, size);
	return 0;
}
