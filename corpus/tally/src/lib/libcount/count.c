#include <ctype.h>
#include <stdio.h>

long count_words(FILE *file)
{
	long words = 0;
	int byte, before = ' ';

	while ((byte = getc(file)) != EOF) {
		words += isspace(before) && !isspace(byte);
		before = byte;
	}
	return words;
}
