/* numerals NUMBER: prints the number in every notation. */

#include <stdio.h>
#include <stdlib.h>

#include "notation.h"

#define NOTATION(name) notation print_##name;
#include "notations.def"
#undef NOTATION

static void print_line(const char *name, notation *print, int number)
{
	printf("%s: ", name);
	print(number);
	putchar('\n');
}

int main(int argc, char **argv)
{
	char *end = NULL;
	long number = argc == 2 ? strtol(argv[1], &end, 10) : 0;

	if (number < 1 || number > LARGEST_NUMBER || *end) {
		fprintf(stderr, "usage: numerals NUMBER (from 1 to %d)\n", LARGEST_NUMBER);
		return 2;
	}
#define NOTATION(name) print_line(#name, print_##name, (int)number);
#include "notations.def"
	return 0;
}
